"""Where a fitted scenario came from. The model ignores it."""

from omnigym.model.fields import Section


class Source(Section):
    """The order log and the selection that ``omnigym fit`` made a scenario from."""

    log: str | None = None
