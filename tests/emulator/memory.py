"""Global and shared memory, which check every access."""

import numpy as np

SECTOR = 32
_BUFFER_BITS = 40  # the rest of an address names its buffer
_NOBODY, _MANY = -1, -2


class Fault(Exception):
    """The kernel did what is undefined on a GPU."""


def _bytes_at(offsets, size, limit):
    if (offsets % size).any():
        raise Fault("a misaligned access")
    if offsets.min() < 0 or offsets.max() + size > limit:
        raise Fault("an access out of bounds")
    return offsets[:, None] + np.arange(size)


class GlobalMemory:
    """Inputs are only read. Each byte of an output is written once, and never read."""

    def __init__(self, inputs, outputs):
        self.buffers = [a.reshape(-1).view(np.uint8) for a in (*inputs, *outputs)]
        self.written = [None] * len(inputs)
        self.written += [np.zeros(a.nbytes, bool) for a in outputs]
        self.sectors = 0  # counted once for each access of a warp

    @staticmethod
    def address(buffer):
        return (buffer + 1) << _BUFFER_BITS

    def _locate(self, threads, addresses, size):
        buffer = round(addresses[0] / 2**_BUFFER_BITS) - 1
        if not 0 <= buffer < len(self.buffers):
            raise Fault("an access out of bounds")
        offsets = addresses - self.address(buffer)
        self.sectors += len(np.unique((threads // 32 << _BUFFER_BITS) + offsets // SECTOR))
        return buffer, _bytes_at(offsets, size, len(self.buffers[buffer]))

    def read(self, threads, addresses, size):
        buffer, places = self._locate(threads, addresses, size)
        if self.written[buffer] is not None:
            raise Fault("a read of an output")
        return self.buffers[buffer][places]

    def write(self, threads, addresses, data):
        buffer, places = self._locate(threads, addresses, data.shape[1])
        written = self.written[buffer]
        if written is None:
            raise Fault("a write to an input")
        if written[places].any() or len(np.unique(addresses)) < len(addresses):
            raise Fault("a second write to an output")
        written[places], self.buffers[buffer][places] = True, data

    def finish(self):
        if not all(each is None or each.all() for each in self.written):
            raise Fault("an output left unwritten")


class SharedMemory:
    """Remembers who touched each byte since its block's last barrier."""

    def __init__(self, blocks, block_size, size):
        self.block_size = block_size
        self.data = np.full((blocks, size), 0xFF, np.uint8)  # NaNs
        self.writer = np.full((blocks, size), _NOBODY, np.int16)
        self.reader = self.writer.copy()
        self.passes = self.fewest_passes = 0

    def _count_passes(self, threads, addresses, size):
        """Lanes are served 128 bytes at a time. Each of 32 banks gives one word a pass."""
        unit = max(size, 4)
        group, slots = threads // (128 // unit), 128 // unit
        group, word = np.divmod(np.unique((group << 20) + addresses // unit), 1 << 20)
        by_slot = np.zeros((group.max() + 1, slots), int)
        np.add.at(by_slot, (group, word % slots), 1)
        self.passes += int(by_slot.max(axis=1).sum())
        self.fewest_passes += int(by_slot.any(axis=1).sum())

    def _locate(self, threads, addresses, size, *rivals):
        self._count_passes(threads, addresses, size)
        blocks, me = np.divmod(threads[:, None], self.block_size)
        places = blocks, _bytes_at(addresses, size, self.data.shape[1])
        for last in rivals:
            if ((last[places] != _NOBODY) & (last[places] != me)).any():
                raise Fault("a race in shared memory")
        return places, me

    def read(self, threads, addresses, size):
        places, me = self._locate(threads, addresses, size, self.writer)
        before = self.reader[places]
        self.reader[places] = me
        is_shared = (self.reader[places] != me) | ((before != _NOBODY) & (before != me))
        self.reader[tuple(np.broadcast_to(a, before.shape)[is_shared] for a in places)] = (
            _MANY
        )
        return self.data[places]

    def write(self, threads, addresses, data):
        places, me = self._locate(
            threads, addresses, data.shape[1], self.writer, self.reader
        )
        self.writer[places], self.data[places] = me, data
        if (self.writer[places] != me).any():
            raise Fault("a race in shared memory")

    def barrier(self, blocks):
        self.writer[blocks] = self.reader[blocks] = _NOBODY
