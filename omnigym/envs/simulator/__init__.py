"""The one simulator: compiled passes that take a batch of seasons from decision to decision."""
