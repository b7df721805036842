"""Switches that take a rule and then list it with another match, or not at all."""

from collections.abc import Mapping

from hybridsdn.control.topology.view import FabricView
from hybridsdn.rules.rule import Rule, RuleKey
from hybridsdn.rules.tables import Table

AUDITS_TO_REPORT = 3


def _without_match(rule: Rule) -> Rule:
    return rule._replace(match=())


class Misreports:
    """Owns, for each switch, the rules that its last audits found wrong, and how many audits in a row did.

    A switch may spell a match in its own way. The audit would then see one rule missing and one stray, and removing
    the stray would remove the good rule. So a stray that differs from a missing rule only in its match is left alone.
    If it is a real stray, the next audit finds it beside the mended rule, and removes it then.
    """

    def __init__(self, view: FabricView) -> None:
        self._view = view
        self._wrong: dict[int, dict[Rule, int]] = {}

    def forget(self, dpid: int) -> None:
        self._wrong.pop(dpid, None)

    def sift(self, dpid: int, wrong: Mapping[RuleKey, Rule | None], known: Table) -> dict[RuleKey, Rule | None]:
        """Of what an audit found under some keys, the part that is to be mended."""
        before = self._wrong.pop(dpid, {})
        if counts := {known[key]: before.get(known[key], 0) + 1 for key in wrong if key in known}:
            self._wrong[dpid] = counts
        missing = {_without_match(rule) for rule in counts if wrong[rule.key] is None}
        strays = {_without_match(rule) for key, rule in wrong.items() if rule and key not in known}
        respelled = missing & strays

        def is_to_be_mended(key: RuleKey, found: Rule | None) -> bool:
            if key not in known:
                return found is None or _without_match(found) not in respelled
            return found is not None or _without_match(known[key]) not in respelled or counts[known[key]] == 1

        return {key: found for key, found in wrong.items() if is_to_be_mended(key, found)}

    def problems(self) -> list[str]:
        found = []
        for dpid, counts in sorted(self._wrong.items()):
            if lasting := [rule for rule, count in counts.items() if count >= AUDITS_TO_REPORT]:
                rule = min(lasting, key=lambda rule: (rule.table, rule.priority))
                found.append(
                    f"{self._view.config.switch_name(dpid)} does not list rules as they were written, such as one of "
                    f"priority {rule.priority} in table {rule.table}: it drops or rewrites them, keeps no cookies, or "
                    "something else keeps changing them; compare 'hybridsdn rules' with its flow table"
                )
        return found
