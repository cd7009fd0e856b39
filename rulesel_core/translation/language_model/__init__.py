"""N-gram language models: KenLM answers the queries, and the estimation is ours."""

from rulesel_core.language_model.estimation import Estimate, estimate
from rulesel_core.language_model.model import LanguageModel, require_kenlm

__all__ = ["Estimate", "LanguageModel", "estimate", "require_kenlm"]
