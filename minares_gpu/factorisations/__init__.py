"""Factorisations of A, by other people's libraries.

Each library is one file behind the protocol in `library.py`. `factors.py` equilibrates A, offers it to the
libraries in the order of their predicted costs, and accepts the first factors that pass a random test.
"""
