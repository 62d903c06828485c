"""The errors of every layer. They live in the lowest one because imports point one way."""


class GpmError(Exception):
    """Something that the user can cause and mend. The message is one line that names the cause."""

    on_every_rank = False  # all ranks raise it, so none is left waiting


class InputError(GpmError):
    """A graph, label file, store, checkpoint or argument that cannot be used."""


class PatternError(InputError):
    """A pattern that cannot be parsed or searched."""


class BackendError(GpmError):
    """The back end or the MPI launcher that was asked for cannot be used."""


class SearchTimeout(GpmError):
    """The time ran out, and the question has no partial answer."""


class RunError(GpmError):
    """The run failed although its input was good: a full disk, no memory, or a fault on another rank."""


class GpmWarning(UserWarning):
    """The input is usable, but perhaps not what the user meant."""


# Tracebacks and pickles name them as users know them.
for _error in (GpmError, InputError, PatternError, BackendError, SearchTimeout, RunError, GpmWarning):
    _error.__module__ = "gpm"
