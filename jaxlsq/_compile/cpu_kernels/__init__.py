"""Programs rewritten into kernels for XLA's CPU backend. They only make fits faster.

`schedule.py` alone imports this folder, and does without it if it is deleted.
"""
