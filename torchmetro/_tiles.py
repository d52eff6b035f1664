"""Matrix products whose result for a row does not depend on how many rows stand beside it."""

from __future__ import annotations

from torch import Tensor


def tiled_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`. BLAS rounds differently from shape to shape, so it only ever sees one shape."""
    height = 192 if rows.device.type == "cpu" else 4096
    tile, product = rows.new_zeros(height, rows.shape[1]), rows.new_empty(len(rows), matrix.shape[1])
    for start in range(0, len(rows), height):
        part = rows[start : start + height]
        tile[: len(part)] = part
        product[start : start + height] = (tile @ matrix)[: len(part)]
    return product
