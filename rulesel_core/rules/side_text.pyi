import pyarrow as pa

class SideFormatter:
    def __init__(self, words: pa.StringArray) -> None: ...
