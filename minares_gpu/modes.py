"""Near-null vectors that follow from the geometry of a problem."""

from __future__ import annotations

import itertools
from typing import Any

import array_api_compat as compat

from .core.libraries import native_dtype
from .operators.arrays import as_array, numpy_dtype


def rigid_body_modes(points: Any) -> Any:
    """The translations and rotations of an elastic body, for the option ``near_nullspace``.

    Parameters
    ----------
    points : array, shape (nodes, 2) or (nodes, 3)
        The coordinates of the nodes.

    Returns
    -------
    array, shape (2 nodes, 3) or (3 nodes, 6)
        A mode to a column, in the library of `points`. The unknowns come node by node: x, y, z, x, y, z, ...
        If A's are in another order, or some have been removed, index the rows likewise.

    Examples
    --------
    >>> rigid_body_modes([[0, 0], [2, 0]]).T + 0
    array([[ 1.,  0.,  1.,  0.],
           [ 0.,  1.,  0.,  1.],
           [ 0., -1.,  0.,  1.]])
    """
    points = as_array("points", points)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        hint = " Transpose it." if points.ndim == 2 and points.shape[0] in (2, 3) else ""
        raise ValueError(
            f"points must have shape (nodes, 2) or (nodes, 3), but has shape {tuple(points.shape)}.{hint}"
        )
    if (dtype := numpy_dtype("points", points)).kind == "c":
        raise TypeError("points must be real, but they are complex.")
    xp, (nodes, dimensions) = compat.array_namespace(points), points.shape
    points = xp.astype(points, native_dtype(dtype, xp))
    if not bool(xp.all(xp.isfinite(points))):
        raise ValueError("points must be finite, but hold NaN or infinity.")
    points = points - xp.sum(points, axis=0) / max(nodes, 1)
    zero, axes = xp.zeros_like(points[:, 0]), range(dimensions)
    modes = [[zero + 1 if axis == moved else zero for axis in axes] for moved in axes]
    for first, second in itertools.combinations(axes, 2):
        turned = {first: -points[:, second], second: points[:, first]}
        modes.append([turned.get(axis, zero) for axis in axes])
    return xp.stack([xp.reshape(xp.stack(mode, axis=1), (nodes * dimensions,)) for mode in modes], axis=1)
