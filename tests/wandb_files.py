"""Read what an offline W&B run was given."""

from wandb.proto.wandb_internal_pb2 import Record

HEADER, BLOCK = 7, 32_768


def wandb_records(path):
    """Of that file, or of the one run under that folder. It is a LevelDB log: pieces of records, in blocks."""
    (file,) = path.glob("wandb/offline-run-*/*.wandb") if path.is_dir() else [path]
    data, at, record = file.read_bytes(), HEADER, b""
    while at + HEADER <= len(data):
        size, kind = int.from_bytes(data[at + 4 : at + 6], "little"), data[at + 6]
        record, at = record + data[at + HEADER : at + HEADER + size], at + HEADER + size
        if kind in (1, 4):  # whole, or the last piece
            yield Record.FromString(record)
            record = b""
        at += -at % BLOCK if -at % BLOCK < HEADER else 0
