import pyarrow as pa

class Speller:
    def __init__(self, words: pa.StringArray) -> None: ...
