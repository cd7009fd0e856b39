class StatefulFeature:
    names: list[str]
    state_size: int
    compared_size: int
    scratch_size: int
