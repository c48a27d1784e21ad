"""Every tuned number of the tissue flavor, with its reason.

`tests/model/test_tuning.py` sets each to a value that switches it off, and shows what goes wrong.
Numbers elsewhere in this folder bound the cost or the rounding error, and do not shape the answer.
"""

# The slope of the logarithm is this many times the overdispersion, at most 1 (Ahlmann-Eltze and
# Huber 2023). A steeper one magnifies the noise of small counts.
SLOPE_PER_OVERDISPERSION = 4.0

# The search runs on sums of neighbours until a typical molecule has company of its own gene, but
# on no fewer spots than a Visium section has, and on no more than it can afford.
FEWEST_SUMS = 4000
MOST_SUMS = 25_000

# More patterns are rarely real, and each blurs the distances between domains.
MOST_PATTERNS = 20
# The z-score that a pattern needs on held-out spots, given that a score of them are tried.
LEAST_Z = 4.0
# A gene gets half of the full weight when its χ² along the patterns exceeds chance by this much.
HALF_WEIGHT_SIGNAL = 100.0
# Pooling takes the middle of the depths that predict held-out spots within this share of the best.
POOLING_SLACK = 0.02

# The covariance is drawn towards a sphere with the weight of this many spots.
PRIOR_SPOTS = 400
# Degrees of freedom of a spot's t distribution: a lone cell of another type is no surprise.
DEGREES_OF_FREEDOM = 5.0
# Spots weigh their neighbours' evidence as their own once this share would be misled by their own.
MISLED = 0.2
# They do so too once neighbours' departures from their domain's mean correlate this much.
SHARED_NOISE = 0.3
# The variance of a given label around the regression on the patterns. With none, a wrong label
# would claim all the spots that resemble its own.
LABEL_NOISE = 0.2
# What that regression says counts as this many nats, or the mixture would pull the borders back.
GUIDE_NATS = 12.0
# A given label counts as this many nats of evidence, so that a wrong one can be overruled.
KNOWN_LABEL = 3.0
# β stops where unanimous neighbours outvote this many nats of a spot's own evidence.
STRONGEST_VOTE = 12.0

# How far a fusion's cost is that under the pair's own covariance, and not under the shared one.
# It stops one variable domain from taking all the splits.
OWN_COVARIANCE = 0.2
# Halving a smooth field that holds a share ρ of the variance gains up to ρ / π nats a spot or so.
# A split must gain this times ρ^1.5, which gives it the benefit of the doubt if trends are weak.
TREND_GAIN = 0.38
# What any domain must add, in nats a spot, so that more spots do not buy more domains.
LEAST_GAIN = 0.01
# A cluster is thin, and may be a mere border, if this share of its edges leaves it.
THIN = 0.4
# Above the chosen number, a part's merit is its squared distance from the domains times its size to
# this power. At 1, as in the likelihood, halves of large gradients beat every small structure.
SIZE_EXPONENT = 0.7
# A structure is a domain, however small, if a spot of any other would lie so far out this rarely.
DISTINCT = 1e-6
# Fewer spots than this, or a quarter as many sums, are outliers and not a structure.
FEWEST_SPOTS = 25

# Without `batch_key`, the sections' differences pass for a batch effect if this share of them lies
# outside the tissue's patterns; or if they make up under this share of the patterns' variance, so
# that every section holds much the same mix; or if a section's halves differ by under this share
# of what sections do.
OUTSIDE_SHARE = 0.7
BETWEEN_SHARE = 0.1
HALVES_RATIO = 0.15
# Clusters that share no batch may be one domain if their squared distance is under this share of
# that to any other.
TWINS = 0.7

# A border is a step if this share of the difference between its domains lies right at it.
STEP = 0.7
# The share of a label's chance to recur that is set aside for what the perturbed fits miss.
UNFORESEEN = 0.05

# Modules

# The share of module genes that may have no pattern, or belong in another module.
FALSE_DISCOVERY_RATE = 0.05
# No gene joins with a larger chance of that (Efron 2005), however sure the others are.
LOCAL_RATE = 0.2
# Modules are added until held-out molecules are predicted, as signal over noise, within this share
# of the best. The last few per cent would take twice as many, which differ by little.
PREDICTION_SLACK = 0.07
# Fewer genes than this are markers, not a module.
FEWEST_GENES = 2
# A module whose heaviest gene weighs less is weak: its pattern is under 1% of any gene's variance.
WEAK_WEIGHT = 0.1
# A module whose score rests on fewer spots is an accident of those spots.
FEWEST_MODULE_SPOTS = 10
# Two domains differ clearly in a module from this Cohen's d, a medium effect.
LEAST_SEPARATION = 0.5
