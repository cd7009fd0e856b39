import pytest

from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.text import text_record
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import new_system, write_system


@pytest.fixture(scope="session")
def systems(sample_dataset, sample_model, sample_prefixes, tmp_path_factory):
    """A folder with the untuned systems `plain` and `rich`, and their language model."""
    pytest.importorskip("kenlm", reason="needs the translate extra")
    folder, text = tmp_path_factory.mktemp("systems"), text_record(sample_dataset, read_manifest(sample_dataset)).source
    with open(f"{sample_prefixes['train']}.en", encoding="utf-8") as lines:
        estimate(map(str.split, lines), folder / "lm.arpa", 3)
    for name, models in {"plain": [], "rich": [sample_model]}.items():
        write_system(str(folder / name), new_system(sample_dataset, str(folder / "lm.arpa"), models, text=text))
    return folder
