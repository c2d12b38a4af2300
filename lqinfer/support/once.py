"""What a fit has warned of, so that it says nothing twice."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from lqinfer.exceptions import Finding, screened_by


@dataclass(frozen=True, eq=False)
class WarningsGiven:
    """A fit's own findings count by kind, since each batch and each cost moves their figures.

    Any other warning is about an argument, such as a controller, and counts by its text.
    """

    kinds: set[tuple[str, ...]] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)

    def announce(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.texts.add(str(finding))
            if _kind(finding) not in self.kinds:
                self.kinds.add(_kind(finding))
                finding.warn()

    def once(self) -> AbstractContextManager[None]:
        """Within it, only new warnings are given."""
        return screened_by(self._is_new)

    def carried_on(self, standing: Iterable[Finding] | None) -> WarningsGiven:
        """For the next batch. A finding that is no longer `standing` is new if it comes back."""
        kinds = self.kinds if standing is None else self.kinds & set(map(_kind, standing))
        return WarningsGiven(set(kinds), set(self.texts))

    def _is_new(self, text: str) -> bool:
        is_new = text not in self.texts
        self.texts.add(text)
        return is_new


def _kind(finding: Finding) -> tuple[str, ...]:
    """The check, and the columns that it names."""
    return finding.check, *sorted(set(re.findall(r"(?<!\w)'[^']*'", finding.problem)))
