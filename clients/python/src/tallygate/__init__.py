"""Check, hold and settle calls with Tallygate."""

from ._async import AsyncTallygate
from ._call import Call
from ._sync import Tallygate
from ._values import Account, Amount, Check, Error, Event, Identity, Refused, Unsettled, Usage, Verdict, new_id

__all__ = [
    "Account",
    "Amount",
    "AsyncTallygate",
    "Call",
    "Check",
    "Error",
    "Event",
    "Identity",
    "Refused",
    "Tallygate",
    "Unsettled",
    "Usage",
    "Verdict",
    "new_id",
]
