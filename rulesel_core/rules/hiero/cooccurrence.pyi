from rulesel_core.rules.hiero.run_index import RunIndex
from rulesel_core.rules.table_filter import TableFilter

class CooccurrenceTest:
    def __init__(self, sources: RunIndex, targets: RunIndex, table_filter: TableFilter) -> None: ...
