"""`rulesel inspect`: a source side's candidates and contexts, or a sentence's rules and why each was chosen."""

import contextlib
from collections.abc import Iterator
from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.inspect import inspect
from rulesel_core.rules.sides import with_labels
from rulesel_core.scoring.inspection import Json, shown_target

_OTHER_SETS_SHOWN = 8


def _print_source_side(found: Json) -> None:
    print(with_labels(found["source"], found.get("hole_labels")))
    print(f"{found['candidate_count']:,} candidates, from {found['source_pairs']:,} training pairs")
    if others := found.get("other_hole_labels"):
        listed = [*map(repr, others[:_OTHER_SETS_SHOWN]), *(["…"] if len(others) > _OTHER_SETS_SHOWN else [])]
        print(f"Other candidate sets of this side ({len(others):,}) have --hole-labels {' '.join(listed)}")
    print()
    print("  p(target | source)      Pairs  Target side")
    for rule in found["candidates"]:
        print(f"  {rule['p_target_given_source']:>18.4f}  {rule['pairs']:>9,}  {shown_target(rule)}")
    if hidden := found["candidate_count"] - len(found["candidates"]):
        print(f"  and {hidden:,} more")
    if found["contexts"]:
        print("\n  Sentence  ⟦span⟧ with its ⟨holes⟩  →  what was extracted there")
    for shown in found["contexts"]:
        print(f"  {shown['sentence']:>8}  {shown['context']}  →  {'  /  '.join(shown['correct'])}")


def _print_sentence(found: Json) -> None:
    hint = "; --all shows every one" if len(found["places"]) < found["place_count"] else ""
    print(
        f"{found['sentence']}\n{len(found['places']):,} of the {found['place_count']:,} places where rules match{hint}"
    )
    for place in found["places"]:
        labels = place.get("hole_labels")
        holes = "".join(
            f"   {with_labels(f'[X,{number}]', labels)} = {hole['words']}"
            for number, hole in enumerate(place["holes"], 1)
        )
        last = place["span_start"] + place["span_width"] - 1
        print(f"\n{with_labels(place['source'], labels)}   at {place['span_start']}-{last}{holes}\n  Model  Table")
        for candidate in place["candidates"]:
            target = shown_target(candidate, labels)
            print(f"  {candidate['probability']:.3f}  {candidate['p_target_given_source']:.3f}  {target}")
        if hidden := place["candidate_count"] - len(place["candidates"]):
            print(f"  and {hidden:,} more")
        if place["features"]:
            print("  Why the first and not the second, in log-odds:")
        for feature in place["features"]:
            is_for = (feature["effect"] > 0) == (feature["of"] == "first")
            reason = f"{'for' if is_for else 'against'} the {feature['of']}"
            print(f"  {feature['effect']:>+5.2f}  {reason:<18}  {feature['feature']}")


@contextlib.contextmanager
def _with_few_candidates(values: dict[str, Any], as_json: bool) -> Iterator[dict[str, Any]]:
    yield values if as_json else {"candidates": 3 if "sentence" in values else 20} | values


COMMAND = Command(
    inspect,
    lambda found, _: _print_sentence(found) if "sentence" in found else _print_source_side(found),
    examples=["dataset --source-side '[X,1] de [X,2]'", "model --sentence 'la fille trouve la clé .'"],
    common="source_side contexts sentence factors tree candidates all",
    completed=_with_few_candidates,
)
