"""One-bit codes that are packed eight to a byte, as sentence-transformers saves them."""

from collections.abc import Sequence

from .._base.warning import warn
from .rows import Rows

# sentence-transformers' "ubinary" is `np.packbits`, and its "binary" is that less 128.
_AS_BYTES = {"uint8": "codes", "int8": "(codes.astype(int) + 128).astype('uint8')"}


def warn_of_packed_bits(samples: Sequence[Rows]) -> None:
    """Warn of each sample that holds bytes, and is an eighth as wide as another."""
    for rows in samples:
        stored = str(rows.shards[0].dtype).removeprefix("torch.")
        widths = [other.d for other in samples if -(-other.d // 8) == rows.d]
        if stored in _AS_BYTES and widths:
            warn(
                f"{rows.names[0]} holds {rows.d} 8-bit integers in a row, for {widths[0]} "
                "coordinates in another sample. If they are packed bits, the result is wrong, "
                "since each byte counts as one coordinate. Unpack them first: "
                f"2.0 * np.unpackbits({_AS_BYTES[stored]}, axis=1, count={widths[0]}) - 1"
            )
