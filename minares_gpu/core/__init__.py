"""What every layer needs: options, thresholds, array libraries, compiled loops and the communicator."""
