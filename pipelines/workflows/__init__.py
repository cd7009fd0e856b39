"""One function for each thing that rulesel does. `rulesel` hands them on, and `pipelines.commands` calls them."""
