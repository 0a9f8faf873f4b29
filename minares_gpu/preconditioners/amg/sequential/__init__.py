"""Pairwise aggregation by compiled loops. On the CPU it is several times as fast as that by handshakes."""
