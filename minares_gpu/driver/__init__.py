"""Methods report estimates; the driver, which all of them share, decides on the true residual."""
