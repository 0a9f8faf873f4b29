"""Methods only report estimates. The driver restarts them, and decides on the true residual."""
