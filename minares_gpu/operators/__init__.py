"""The user's A, M and vectors: checked, and put in the one form that the engines accept."""
