"""Check what the user passed, and put it in the one form that the engines accept."""
