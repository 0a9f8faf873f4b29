"""Multigrid: a hierarchy is built on the host, and its cycle is handed to the engine as a plan."""
