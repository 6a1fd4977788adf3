"""While a policy is exported, its fast paths give way to their plain twins in torch."""

import contextvars

EXPORTING = contextvars.ContextVar("exporting", default=False)
