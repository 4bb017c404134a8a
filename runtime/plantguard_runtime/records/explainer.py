"""Ask the guard for words only when there is news, since words take longer than a decision."""

from ..core.decision import Decision, Reason
from ..core.health import HEALTHY, Health
from ..guard import Guard
from .incidents import SILENT, WORSE, Words

_EXPLANATIONS = 50  # in a second, as many as the log shows: an attacker must not make the loop spend its time on words
_NO_NEWS = (Reason.ACCEPTED, Reason.RECOVERING, Reason.TRIPPED)


class Explainer:
    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._reason: Reason | None = None
        self._health = HEALTHY
        self._second, self._spent, self._explained, self._diagnosed = 0, 0, 0.0, 0.0

    def words(self, decision: Decision, health: Health, now: float, cleared: bool, again: float) -> Words:
        """A decision or a fault that goes on is put in words again after `again` seconds."""
        reason = decision.reason if decision.emergency else Reason.ACCEPTED
        changed, self._reason = reason != self._reason, reason
        explanation = diagnosis = ""
        if reason not in _NO_NEWS and (changed or now - self._explained >= again):
            explanation = self._explain(health, now)
        told = self._health
        is_new = cleared or health.fault != told.fault or health.tripped != told.tripped
        if is_new or (not health.ok and (health.ratio > WORSE * told.ratio or now - self._diagnosed >= again)):
            self._health, self._diagnosed, diagnosis = health, now, str(health)
        return Words(explanation, diagnosis) if explanation or diagnosis else SILENT

    def _explain(self, health: Health, now: float) -> str:
        if int(now) != self._second:
            self._second, self._spent = int(now), 0
        if self._spent >= _EXPLANATIONS:
            return ""
        self._spent, self._explained = self._spent + 1, now
        return self._guard.explain().partition(f" {str(health)[0].upper()}{str(health)[1:]}")[0]  # health is told apart
