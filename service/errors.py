"""Why the service refuses a request that is well formed."""


class Refusal(Exception):
    """The message is for the user. Nothing has changed."""


class NotFound(Refusal):
    pass


class Conflict(Refusal):
    """The request does not fit the loop's present state."""


class Outdated(Refusal):
    """The request was made against an earlier revision."""


class StoreUnavailable(Refusal):
    pass


class Busy(Refusal):
    """A limit on concurrent work is reached. The same request may pass later."""
