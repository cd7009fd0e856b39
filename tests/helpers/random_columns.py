"""Random Arrow columns of the types that our Parquet writer takes."""

import pyarrow as pa

WORDS = pa.dictionary(pa.int32(), pa.string())
LEAVES = [pa.bool_(), pa.int16(), pa.int32(), pa.float32(), pa.string(), WORDS]


def random_type(chance, depth):
    kind = chance.choice(["leaf", "list", "list", "struct"]) if depth else "leaf"
    if kind == "struct":
        return pa.struct([(f"field{n}", random_type(chance, depth - 1)) for n in range(chance.randint(1, 4))])
    return pa.list_(random_type(chance, depth - 1)) if kind == "list" else chance.choice(LEAVES)


def random_array(chance, kind, size):
    """A slice, so that no offset is 0. Nulls and lengths come in stretches, so that levels have runs."""

    def stretches(draw):
        values = []
        while len(values) < size + 3:
            values += [draw()] * chance.choice([1, 1, 1, 7, 40, 300])
        return values[: size + 3]

    if pa.types.is_list(kind):
        longest = chance.choice([0, 1, 2, 9])
        offsets = [0]
        for length in stretches(lambda: chance.randint(0, longest)):
            offsets.append(offsets[-1] + length)
        return pa.ListArray.from_arrays(offsets, random_array(chance, kind.value_type, offsets[-1]))[3:]
    if pa.types.is_struct(kind):
        return pa.StructArray.from_arrays([random_array(chance, f.type, size + 3) for f in kind], fields=list(kind))[3:]
    share, bits = chance.choice([0, 0, 0.1, 0.5, 1]), chance.randint(0, 32)
    nulls = stretches(lambda: chance.random() < share)
    if pa.types.is_integer(kind):
        reach = 1 << min(bits, kind.bit_width) >> 1
        lowest, highest = chance.choice([0, -reach]), max(reach - 1, 0)
        values = [chance.choice([lowest, highest, chance.randint(lowest, highest)]) for _ in nulls]
    elif kind in (pa.string(), WORDS):
        values = [chance.choice(["", "é", "NULL", "x" * 15]) + "7" * chance.randrange(3) for _ in nulls]
        values = [f"{value}{chance.getrandbits(bits // 3) or ''}" for value in values]
    else:
        values = [chance.random() < 0.5 if kind == pa.bool_() else chance.uniform(-9, 9) for _ in nulls]
    return pa.array([None if null else value for null, value in zip(nulls, values, strict=True)], kind)[3:]
