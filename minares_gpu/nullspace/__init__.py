"""All that finds, verifies, refines or projects out a null vector."""
