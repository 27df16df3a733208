"""The solver's preconditioner, for one group of programs. `ops/_multigrid.py` explains the maths.

A grid is six planes with a value for each pixel, and then six with one for each cell of 2x2 pixels.
The next coarser grid lies behind it. A plane is its pointer, its height and its width. Past the
border, links and values read as zero, and masses as one. (y, x) is a pixel, and (i, j) a cell.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from lowlight_torch._kernels.grid_sync import meet
from lowlight_torch._kernels.tiles import Block, Blocks

# R is the residual, and Z what the preconditioner makes of it.
RIGHT, BELOW, MASS, OVER_SIDE_PIVOT, R, Z = map(constexpr, range(6))
# HELD is a centre's residual over its pivot. TO_CORNER is the first of four, which are over it too.
OVER_CENTRE_PIVOT, HELD, TO_CORNER = map(constexpr, range(6, 9))
TINY = constexpr(1.2e-38)


def grids_size(height: int, width: int, halvings: int) -> int:
    areas = [-(-height >> n) * -(-width >> n) for n in range(halvings + 2)]
    return 6 * (sum(areas[:-1]) + sum(areas[1:]))


@triton.jit
def grid_at(start: Block, h: Block, w: Block, level: Block) -> Blocks:
    for _ in range(level):
        start += 6 * (h * w + (h + 1) // 2 * ((w + 1) // 2)).to(tl.int64)
        h, w = (h + 1) // 2, (w + 1) // 2
    planes = ()
    for k in tl.static_range(12):
        if k == 6:
            h, w = (h + 1) // 2, (w + 1) // 2
        planes, start = planes + ((start, h, w),), start + h * w
    return planes


@triton.jit
def at(plane: Blocks, y: Block, x: Block, OUTSIDE: constexpr = 0.0) -> Block:
    start, h, w = plane
    return tl.load(start + (y * w + x), (y >= 0) & (y < h) & (x >= 0) & (x < w), OUTSIDE)


@triton.jit
def put(plane: Blocks, y: Block, x: Block, value: Block) -> None:
    start, h, w = plane
    tl.store(start + (y * w + x), value, (y < h) & (x < w))


@triton.jit
def neighbours(plane: Blocks, y: Block, x: Block) -> Blocks:
    """Up, left, right and down."""
    return at(plane, y - 1, x), at(plane, y, x - 1), at(plane, y, x + 1), at(plane, y + 1, x)


@triton.jit
def links(G: Blocks, y: Block, x: Block) -> Blocks:
    return at(G[BELOW], y - 1, x), at(G[RIGHT], y, x - 1), at(G[RIGHT], y, x), at(G[BELOW], y, x)


@triton.jit
def _cells(G: Blocks, first: Block, BLOCK: constexpr) -> Blocks:
    n = first + tl.arange(0, BLOCK)
    return n // G[HELD][2], n % G[HELD][2]


@triton.jit
def _handed(G: Blocks, PLANE: constexpr, y: Block, x: Block, OUTSIDE: constexpr = 0.0) -> Block:
    """A corner's or a centre's value, with what its four sides hand to it."""
    link, over, side = (
        links(G, y, x),
        neighbours(G[OVER_SIDE_PIVOT], y, x),
        neighbours(G[PLANE], y, x),
    )
    total = link[0] * (over[0] * side[0]) + link[1] * (over[1] * side[1])
    total += link[2] * (over[2] * side[2]) + link[3] * (over[3] * side[3])
    return at(G[PLANE], y, x, OUTSIDE) + total


@triton.jit
def _eliminated(G: Blocks, PLANE: constexpr, i: Block, j: Block) -> Blocks:
    """What a cell's corner holds once the sides and the centres are gone, and its centre before."""
    centre = _handed(G, PLANE, 2 * i + 1, 2 * j + 1)
    corner = _handed(G, PLANE, 2 * i, 2 * j) + at(G[TO_CORNER], i, j) * centre
    for k in tl.static_range(1, 4):
        v, u = i - k // 2, j - k % 2
        corner += at(G[TO_CORNER + k], v, u) * _handed(G, PLANE, 2 * v + 1, 2 * u + 1)
    return corner, centre


@triton.jit
def _detours(a0: Block, a1: Block, b0: Block, b1: Block) -> Blocks:
    f0, f1 = a0 * a0 * a0, a1 * a1 * a1
    both, firmness = 0.8 * b0 * b1, tl.maximum(f0 + f1, TINY)
    return both * (f0 / firmness), both * (f1 / firmness)


@triton.jit
def _through_side(G: Blocks, i: Block, j: Block, SIDE: constexpr, is_brief: Block) -> Blocks:
    """The links that a centre's upper, left, right or lower side leaves it to two corners."""
    y = 2 * i + (0 if SIDE == 0 else 2 if SIDE == 3 else 1)
    x = 2 * j + (0 if SIDE == 1 else 2 if SIDE == 2 else 1)
    up, left, right, down = links(G, y, x)
    a0, a1, b0, b1 = (left, right, up, down) if SIDE % 3 == 0 else (up, down, left, right)
    d0, d1 = _detours(a0, a1, b0, b1)
    if is_brief:
        d0, d1 = tl.minimum(d0, a0 * (8 * (b0 + b1))), tl.minimum(d1, a1 * (8 * (b0 + b1)))
    b, over = b1 if SIDE < 2 else b0, at(G[OVER_SIDE_PIVOT], y, x)
    return (d0 + a0 * b) * over, (d1 + a1 * b) * over


@triton.jit
def _through_centre(G: Blocks, i: Block, j: Block) -> Blocks:
    """The links that a centre leaves between its corners: top, left, right and bottom."""
    over = at(G[OVER_CENTRE_PIVOT], i, j)
    pivot = 1 / tl.maximum(over, TINY)
    p, q = at(G[TO_CORNER], i, j) * pivot, at(G[TO_CORNER + 1], i, j) * pivot
    r, s = at(G[TO_CORNER + 2], i, j) * pivot, at(G[TO_CORNER + 3], i, j) * pivot
    dp, ds = _detours(p, s, q, r)
    dq, dr = _detours(q, r, p, s)
    near = ((p * q + dp + dq) * over, (p * r + dp + dr) * over)
    return near + ((s * q + ds + dq) * over, (s * r + ds + dr) * over)


@triton.jit
def build(work: Blocks, halvings: Block, is_brief: Block, group: Blocks, BLOCK: constexpr) -> Block:
    """Every grid, from the finest one's links and masses. It gives the count of arrivals."""
    counter, met = group
    first, stride = tl.program_id(0) * BLOCK, tl.num_programs(0) * BLOCK
    for level in range(halvings):
        G, coarser = grid_at(*work, level), grid_at(*work, level + 1)
        cells = G[HELD][1] * G[HELD][2]
        for start in range(first, cells, stride):
            i, j = _cells(G, start, BLOCK)
            for k in tl.static_range(2):
                y, x = 2 * i + k, 2 * j + 1 - k
                up, left, right, down = links(G, y, x)
                put(
                    G[OVER_SIDE_PIVOT],
                    y,
                    x,
                    1 / (at(G[MASS], y, x, 1.0) + up + left + right + down),
                )
        met = meet(counter, met, cells > BLOCK)
        for start in range(first, cells, stride):
            i, j = _cells(G, start, BLOCK)
            top, low = _through_side(G, i, j, 0, is_brief), _through_side(G, i, j, 3, is_brief)
            west, east = _through_side(G, i, j, 1, is_brief), _through_side(G, i, j, 2, is_brief)
            four = (top[0] + west[0], top[1] + east[0], low[0] + west[1], low[1] + east[1])
            mass = _handed(G, MASS, 2 * i + 1, 2 * j + 1, 1.0)
            over = 1 / (mass + four[0] + four[1] + four[2] + four[3])
            put(G[OVER_CENTRE_PIVOT], i, j, over)
            for k in tl.static_range(4):
                put(G[TO_CORNER + k], i, j, four[k] * over)
        met = meet(counter, met, cells > BLOCK)
        for start in range(first, cells, stride):
            i, j = _cells(G, start, BLOCK)
            put(coarser[MASS], i, j, _eliminated(G, MASS, i, j)[0])
            y, x, own = 2 * i, 2 * j, _through_centre(G, i, j)
            across = at(G[RIGHT], y, x) * at(G[RIGHT], y, x + 1) * at(G[OVER_SIDE_PIVOT], y, x + 1)
            along = at(G[BELOW], y, x) * at(G[BELOW], y + 1, x) * at(G[OVER_SIDE_PIVOT], y + 1, x)
            put(coarser[RIGHT], i, j, across + own[0] + _through_centre(G, i - 1, j)[3])
            put(coarser[BELOW], i, j, along + own[1] + _through_centre(G, i, j - 1)[2])
        met = meet(counter, met, cells > BLOCK)
    return met


@triton.jit
def _solved_centre(G: Blocks, corners: Blocks, i: Block, j: Block) -> Block:
    total = at(G[HELD], i, j)
    for k in tl.static_range(4):
        total += at(G[TO_CORNER + k], i, j) * at(corners, i + k // 2, j + k % 2)
    return total


@triton.jit
def precondition(work: Blocks, halvings: Block, group: Blocks, BLOCK: constexpr) -> Blocks:
    """The finest Z from its R. It gives this program's part of their dot product, and the count."""
    counter, met = group
    first, stride = tl.program_id(0) * BLOCK, tl.num_programs(0) * BLOCK
    for level in range(halvings):
        G, coarser = grid_at(*work, level), grid_at(*work, level + 1)
        cells = G[HELD][1] * G[HELD][2]
        for start in range(first, cells, stride):
            i, j = _cells(G, start, BLOCK)
            corner, centre = _eliminated(G, R, i, j)
            put(coarser[R], i, j, corner)
            put(G[HELD], i, j, centre * at(G[OVER_CENTRE_PIVOT], i, j))
            if level == halvings - 1:
                put(coarser[Z], i, j, corner / at(coarser[MASS], i, j, 1.0))
        met = meet(counter, met, cells > BLOCK)
    dot = tl.zeros((BLOCK,), tl.float32)
    for done in range(halvings):
        G, corners = grid_at(*work, halvings - 1 - done), grid_at(*work, halvings - done)[Z]
        dot = tl.zeros((BLOCK,), tl.float32)
        for start in range(first, G[HELD][1] * G[HELD][2], stride):
            i, j = _cells(G, start, BLOCK)
            y, x, corner, centre = 2 * i, 2 * j, at(corners, i, j), _solved_centre(G, corners, i, j)
            r_row, r_column = at(G[R], y, x + 1), at(G[R], y + 1, x)
            up, left, right, down = links(G, y, x + 1)
            in_row = r_row + up * _solved_centre(G, corners, i - 1, j) + left * corner
            in_row += right * at(corners, i, j + 1) + down * centre
            in_row *= at(G[OVER_SIDE_PIVOT], y, x + 1)
            up, left, right, down = links(G, y + 1, x)
            in_column = r_column + up * corner + left * _solved_centre(G, corners, i, j - 1)
            in_column += right * centre + down * at(corners, i + 1, j)
            in_column *= at(G[OVER_SIDE_PIVOT], y + 1, x)
            dot += corner * at(G[R], y, x) + centre * at(G[R], y + 1, x + 1)
            dot += in_row * r_row + in_column * r_column
            put(G[Z], y, x, corner)
            put(G[Z], y, x + 1, in_row)
            put(G[Z], y + 1, x, in_column)
            put(G[Z], y + 1, x + 1, centre)
        if done < halvings - 1:  # The finer grid has a cell for each of this one's pixels.
            met = meet(counter, met, G[Z][1] * G[Z][2] > BLOCK)
    return tl.sum(dot), met
