"""Recognises running out of memory, which each library reports in its own way."""

import errno
import re

from talglm.errors import SpecError, TalglmError

# A thread needs room for its stack, and a library for its code.
_WORDINGS = re.compile(
    r"cannot allocate memory|out of memory|bad[_ ]alloc"
    r"|can't start new thread|can't allocate (read )?lock|failed to launch worker thread"
    r"|failed to map segment|cannot map zero-fill pages|paging file is too small",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether the error says that memory ran out, by its class, its number or its words."""
    if isinstance(error, OSError) and error.errno:
        return error.errno == errno.ENOMEM
    quotes_the_user = isinstance(error, TalglmError | ValueError | LookupError | FileNotFoundError)
    return isinstance(error, MemoryError) or (not quotes_the_user and bool(_WORDINGS.search(str(error))))


def stems_from_memory(error: BaseException | None) -> bool:
    """Return whether memory ran out in this error, or in one that led to it.

    An import or a read that fails for lack of memory may blame a sound file.
    """
    seen = set()
    # Python's parser raises MemoryError for a formula that is nested too deeply, and that is a SpecError.
    while error is not None and id(error) not in seen and not isinstance(error, SpecError):
        if is_out_of_memory(error):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False
