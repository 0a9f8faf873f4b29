"""PyTorch and JAX. Each has one file of glue, which is imported only when one of its arrays turns up.

Both files offer the same functions: to `lending`, which hands their arrays to our own engines; to `inputs`,
for the array engine; and `solve`. Each attaches the formula in `derivatives` in its library's own way.
"""
