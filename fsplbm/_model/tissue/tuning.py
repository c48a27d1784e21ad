"""Every statistical constant of the tissue flavor, with its reason.

The tests set each to a value that switches it off, and show what goes wrong. Numbers elsewhere in
this folder bound the cost or the rounding error.
"""

# Residuals and components

# The slope of the logarithm is this many times the overdispersion, at most 1 (Ahlmann-Eltze and
# Huber 2023). A steeper one magnifies the noise of small counts.
SLOPE_PER_OVERDISPERSION = 4.0
# More components are rarely real, and each blurs the distances between domains.
MOST_COMPONENTS = 20
# The z-score that a component needs on held-out spots, given that a score of them are tried.
LEAST_Z = 4.0
# A gene gets half of the full weight when its χ² along the components exceeds chance by this much.
HALF_WEIGHT_SIGNAL = 100.0

# Resolution

# Bins grow until four times the size would raise their spatial signal by less than this factor.
BIN_GAIN = 1.3
# Spots are never binned into fewer than this, so that small sections keep their resolution.
FEWEST_BINS = 6000
# Pooling goes on while its error is within this share of the signal's variance of the least. Of
# maps that fit alike, the smoothest is the steadiest.
POOLING_SLACK = 0.03

# Mixture

# The covariance is drawn towards a sphere with the weight of this many spots.
PRIOR_SPOTS = 400
# Against that, the data count as at most this many: real domains do not share one covariance.
MOST_WITNESSES = 3500
# The prior chance, when borders are drawn, of a domain that fusion put nowhere near a spot.
FAR_DOMAIN = 0.003
# β stops where unanimous neighbours outvote this many nats of a spot's own evidence.
STRONGEST_VOTE = 12.0

# Fusion

# How far a fusion's cost is that under the pair's own covariance, and not under the shared one.
# It stops one variable domain from taking all the splits.
OWN_COVARIANCE = 0.2
# Halving a smooth trend that holds a share ρ of the variance gains up to ρ / π nats a spot or so.
# A split must gain this times ρ^1.5, which gives it the benefit of the doubt if trends are weak.
TREND_GAIN = 0.47
# ρ is the mean over this many of the smoothest directions, as the smoothest alone is erratic.
TREND_DIRECTIONS = 3
# What any domain must add, in nats a spot, so that more spots do not buy more domains.
LEAST_GAIN = 0.01
# In the BIC, a domain's outline counts as this many parameters beside its mean and share.
OUTLINE_PARAMETERS = 6
# Numbers of domains are nearly tied if their criteria differ by this share of one penalty.
NEAR_TIE = 0.15
# A cluster is thin, and may be a mere border, if this share of its edges leaves it.
THIN = 0.55
# In a large section a rare cluster is weighed as in a crop around it, up to this share of spots.
RARE_SHARE = 0.02
# A cluster of fewer spots, with the rim that pooling gives it, counts for ever less, unless it is
# half that share of a small section.
OUTLIERS = 80
# Domains beyond the chosen number are ranked by squared distance times this power of their size.
SURPLUS_SIZE = 0.5

# Steering

# The variance of a given label around the regression on the components. With none, a wrong label
# would claim all the spots that resemble its own.
LABEL_NOISE = 0.2
# What that regression says counts as this many nats, or the mixture would pull the borders back.
GUIDE_NATS = 12.0
# A given label counts as this many nats of evidence, so that a wrong one can be overruled.
KNOWN_LABEL = 3.0
# With labels in this many patches a domain, the fit's own structures count as much as they do.
FEW_PATCHES = 1.5
# Lying in a label's cluster all along the fusion path counts as this many nats for that label.
PATH_NATS = 6.0
# A mixture that grows from strokes knows little of its covariance, so that is this far a sphere.
STROKE_ISOTROPY = 0.5
# The prior deviation, in nats, of the shift that keeps a domain's stroke inside its borders.
STROKE_SHIFT = 4.5
# A cluster holds only the stray end of a label if it has under this share of what it might.
STRAY_LABELS = 0.3
# The parts of a domain recur if the two halves of its molecules agree on them with this ARI.
RECURRING = 0.5
# They must lie this many deviations apart, of the smooth spread within the other domains. Halving
# such a spread gives 1.6.
PART_GAP = 5.0
# This share of their difference must lie at their border. Halves of a straight slope have less.
PART_STEP = 0.35
# The part of a new section that the reference fits best, this share, shows how genes are scaled.
FAMILIAR = 0.6
# A gene counts towards a cluster's misfit by what it exceeds this many standard errors.
CHANCE_EXCESS = 2.0
# Tissue is novel from this misfit, a root mean square of log ratios, and this much more for each
# unit of the section's own shift: a section that differs as a whole also differs in its parts.
LEAST_MISFIT = 0.011
MISFIT_PER_SHIFT = 0.63
# Donors and runs shift the typical gene by less than this, twofold. Another platform may shift it
# more, but unlike another organ it leaves under this share of the section's structure unexplained.
LARGEST_SHIFT = 0.7
FOREIGN_SHARE = 0.4
# The shift that is assumed for values that were scaled, which hides it.
USUAL_SHIFT = 0.15

# Batches

# Batches are shifted if they differ this many times as much as the halves of one batch do, or if
# this share of their differences lies outside the tissue's components. Another mix of the same
# domains does neither.
BEYOND_HALVES = 11.0
OUTSIDE_SHARE = 0.75
# Many batches must differ by more, unless what lies outside is this large beside the components.
UNMISTAKABLE = 0.8
# A batch of fewer spots holds too few domains to be laid over another.
FEWEST_MATCHED = 200
# Batches that make up under this share of the components' variance hold much the same mix, so
# that a correction cannot harm.
BETWEEN_SHARE = 0.1
# Where the shifts are this large beside the tissue's components, and the batches' covariances this
# unlike, batches also distort the domains. Each gene is then centred and rescaled in each batch,
# unless the halves of a batch differ by this share of its variance.
DISTORTING = 0.15
UNLIKE = 0.23
HALVES_SHARE = 0.17
# For that, the shifts of batches that the user named count this many times.
NAMED_BATCHES = 1.5
# Where the jumps between fields of view are this far beyond chance, the error of levelling them
# would be the strongest pattern, so the components are found within the fields.
STEEP_SEAMS = 4.0
# A seam whose jump is this many times the seams' lower quartile, in variance, is a real border.
BORDER_JUMP = 25.0
# Clusters that share no corrected batch may be one domain if their squared distance is under this
# share of that to any other; the second holds where batches distort the domains.
TWINS = 0.7
DISTORTED_TWINS = 2.4
# A gene's variance in a batch is drawn towards that in all, with this weight. Genes that are off in
# a batch are then not magnified.
SHARED_VARIANCE = 0.2

# Uncertainty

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
