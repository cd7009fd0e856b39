"""N-gram language models: KenLM answers the queries, and the estimation is ours."""

from rulesel_core.translation.language_model.estimation import EstimationSummary, estimate
from rulesel_core.translation.language_model.model import LanguageModel, require_kenlm

__all__ = ["EstimationSummary", "LanguageModel", "estimate", "require_kenlm"]
