"""What more work on a prior mean can buy, as a share of the risk of the shrunken estimates.

The mean squared residual is A + σ², and the risk Aσ²/(A + σ²). So a share d off the first is d·σ²/A
off the second: the weaker the signal, the more rows and rounds are worth their time.
"""

#: No work is spent on a smaller share.
LEAST_RISK_CUT = 1e-3
#: A cap on A/σ². Without it, work would stop too early for rows that have no data.
MOST_SIGNAL_TO_NOISE = 10


def least_gain(signal_to_noise: float) -> float:
    """The least share of the mean squared residual that is worth removing."""
    return LEAST_RISK_CUT * min(signal_to_noise, MOST_SIGNAL_TO_NOISE)


def rows_enough(parameters: int, signal_to_noise: float) -> int:
    """Estimating p parameters from n rows adds the share p/n to the mean squared residual."""
    return round(parameters / least_gain(signal_to_noise))
