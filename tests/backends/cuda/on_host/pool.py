"""One device's memory, behind a pool that behaves as CuPy's does.

The pool keeps the blocks that it has had from the device. It serves a request from the smallest free piece that will
do, and splits that piece. Free neighbours join again, and only a block that is whole can go back to the device.
"""

from dataclasses import dataclass

_UNIT = 512


@dataclass(eq=False)
class Piece:
    size: int
    is_free: bool = True


class Pool:
    def __init__(self, capacity):
        self.capacity, self.limit, self._blocks = capacity, 0, []

    def _pieces(self):
        """Joining waits until here, since a piece may be freed by the garbage collector at any moment."""
        for block in self._blocks:
            for i in reversed(range(1, len(block))):
                if block[i - 1].is_free and block[i].is_free:
                    block[i - 1].size += block.pop(i).size
        return [(piece, block) for block in self._blocks for piece in block]

    def total_bytes(self):
        return sum(piece.size for piece, _ in self._pieces())

    def free_bytes(self):
        return sum(piece.size for piece, _ in self._pieces() if piece.is_free)

    def free_all_blocks(self):
        self._pieces()
        self._blocks = [block for block in self._blocks if len(block) > 1 or not block[0].is_free]

    def take(self, size):
        size = max(1, -(-size // _UNIT)) * _UNIT
        fitting = [(piece, block) for piece, block in self._pieces() if piece.is_free and piece.size >= size]
        piece, block = min(fitting, key=lambda each: each[0].size) if fitting else self._new_block(size)
        if piece.size > size:
            block.insert(block.index(piece) + 1, Piece(piece.size - size))
        piece.size, piece.is_free = size, False
        return piece

    def _new_block(self, size):
        most = min(self.capacity, self.limit or self.capacity)
        if self.total_bytes() + size > most:
            self.free_all_blocks()
        if self.total_bytes() + size > most:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self._blocks.append([Piece(size)])
        return self._blocks[-1][0], self._blocks[-1]
