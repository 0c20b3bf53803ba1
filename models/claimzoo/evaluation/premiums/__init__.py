"""Judge any model's premiums against what the risks then cost.

Every function takes `actual`, each row's loss, and `predicted`, each row's expected loss for its
own exposure: one array, or a dict of them by model.
"""

from claimzoo.evaluation.premiums.by_level import double_lift, lift, risk_ratios
from claimzoo.evaluation.premiums.error_metrics import prediction_errors
from claimzoo.evaluation.premiums.lorenz_curves import lorenz

__all__ = ["double_lift", "lift", "lorenz", "prediction_errors", "risk_ratios"]
