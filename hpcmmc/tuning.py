"""The numbers that tune the method, each with its reason. None is a setting of a study.

The reasons give each one's size. The exact values were set by trial on `hpcmmc.problems`, and on
the simulators of drivers/benchmarks: all but the untuned ones, and of the population seeds 0 to 47.
"""

from dataclasses import dataclass

Pair = tuple[float, float]
Several = tuple[float, ...]
Priors = tuple[Pair, ...]


@dataclass(frozen=True)
class Tuning:
    # Chains, and the length of an iteration
    chains: int = 1024  # of gp-mmc and mc: a batch large enough to hide Python's overhead
    chains_per_rank: int = 32  # of gp-mmc, so that a batch stays worth a call on many ranks
    chains_on_model: int = 128  # of mmc: fewer, since each must travel far on true runs
    paper_chains: int = 32  # of gp-mmc-2016: fewer chains learn sooner from each other's runs
    paper_schedule: tuple[int, int] = (10, 100_000)  # iterations and samples of its Example 1
    scheduled_each: int = 200  # steps that a schedule should leave each chain, to move at all
    learning_steps: int = 60_000  # in an iteration: several hundred visits to each level
    learning_steps_on_model: int = 25_000  # fewer, where steps are true runs
    learning_each: int = 80  # steps of each chain in such an iteration, to get past the last level
    burn_in_each: int = 400  # steps for a chain to forget its start, and then to show its error
    learning_precision: float = 0.2  # about what a learning iteration gives: it sizes the next
    first_draws: int = 10_000  # of mc, before it first looks at its error
    most_draws: int = 10_000_000  # of mc with no budget, so that it ends

    # Stopping
    budget: int = 500  # of gp-mmc by default: well above what a smooth model takes
    budget_per_input: int = 50  # since the axes and the trend grow with the inputs
    surrogate_share: float = 0.75  # of the precision: runs cost more than steps, which do the rest
    useful_error: float = 1.0  # relative: every interval then ends below three times its value
    sampling_share: float = 0.5  # of the precision is always granted, so that sampling ends
    negligible_ratio: float = 3.0  # a sampling error this far below the surrogate's adds just 5%
    overshoot: float = 1.1  # on the steps thought needed: cheaper than one more iteration
    growth: Pair = (0.15, 4.0)  # of the pooled steps: worth a turn, yet safe from a noisy error
    round_trips: int = 8  # a chain: till then their common start is an error that none shows
    drift_errors: float = 4.0  # in any level: by chance once in some hundred iterations
    drift_known: float = 0.5  # a level with a larger relative error is too skewed for that test
    gross_drift: float = 0.3  # in log-mass: a mode has turned up that Θ and the moves do not know
    steps_to_forget: int = 25_000  # of each chain, after which slow trips are waited for no more
    most_steps: float = 3e8  # at a precision of 0.01: minutes, beyond which more seldom helps
    most_steps_unsure: float = 8e6  # if the surrogate's error rules out convergence: seconds
    unsure_round_trips: int = 2  # then too: what is left of the start is small beside that error
    stray_depth: float = 3.0  # logits above the floor: a rarer stray is no cause for a warning
    iterations_per_logit: float = 0.58  # that levels may take to settle: 40 down to 1e-30
    iterations_before_a_wave: int = 8  # fewer, while the surrogate will still change

    # The choice of runs
    least_runs: int = 3  # for a surrogate: fewer show no slope with an error
    design_extra: int = 4  # first runs beyond one an input: a linear fit, and its residual
    design_width: float = 1.5  # standard deviations: a wider design pins slopes better
    failures_to_give_up: int = 30  # beyond one an input: then nine runs in ten or more must fail
    short_list: int = 32  # numbers of a choice that each get a run: a longer list is a scale
    plateau_crowd: int = 20  # y's local scale is the distance that holds one in so many of its runs
    plateau_reach: float = 1e-3  # of that scale: far above an exact fit's miss, far below a bin
    plateau_variation: float = 0.2  # of that reach: a fit that varies less about a run is flat
    plateau_probe: float = 0.3  # standard deviations about it: short, since a plateau has an edge
    repeats: int = 8  # times the budget may be asked for, where most asks find a known point
    first_reach: float = 6.0  # of the axes at most, since a first surrogate extrapolates wildly
    reach_slack: float = 0.7  # standard deviations: a smaller gain is not worth 2d more runs
    past_rarest: float = 0.4  # standard deviations, to cover a far edge of a bin, or a CVaR
    failure_reach: float = 5.0  # where failures are expected: they are sought down to 3e-7
    unreached_reach: float = 7.0  # a bin that was not reached may be only rare: sought to 1e-12
    neediest_first: float = 0.5  # of the budget; then outputs take turns, so that none starves
    least_wave: int = 4  # runs, so that a fit is not repeated for a single one
    least_waves: int = 6  # that the budget must last for, however many groups there are to fill
    offered_each: int = 4  # rolling runs a group, which last it through the longest fit
    offered_share: float = 0.25  # of the budget at most: fast runs may take a whole offer unseen
    plan_growth: float = 1.02  # of the runs, before rolling ones are chosen anew: less is no news
    wave_divisors: Pair = (7, 3)  # of the runs so far, smooth to rough: this bounds the waste
    random_shares: Pair = (0.25, 0.7)  # of a wave, smooth to rough: these measure residuals best
    smooth_runs: Pair = (50, 2.5)  # and more an input: a model that takes twice as many is rough
    late_in_budget: Pair = (0.2, 0.5)  # of it: what is still rough then must be measured instead
    rough_spread: Pair = (0.02, 0.15)  # logits of a typical residual: it hardly counts; it rules
    smooth_power: float = 2.0  # of the runs, as which a smooth model's error falls at the least
    trail_span: float = 2.5  # times the runs, over which that power is measured: errors are noisy
    random_mixture: Several = (0.15, 0.4, 0.45)  # input law, all levels, and those that need runs
    hopeless_error: float = 0.3  # an event with more gets no more runs, or it would take them all
    rough_draws: int = 160  # points for a mean that need only be good to a tenth
    unexplained_share: float = 0.5  # of the bins unreached: the user expected far more of y
    variance_left: float = 0.25  # of the allowed one ends a wave early: gains are overrated
    urgency: float = 1.5  # events count in full from 2/3 of their allowed error, to be met in time
    candidates: int = 600  # points for a greedy choice, whose cost goes as their square
    candidate_draws: int = 400  # pairs: their correlations are then good to 0.05
    far_runs: tuple[int, int] = (8, 40)  # of an audit: plus 2 an input; and at most, for the budget
    level_runs: tuple[int, int] = (10, 24)  # of an audit: plus half an input; and at most
    least_audit: tuple[int, int] = (2, 5)  # far and level runs: a head start is still checked
    far_factor: int = 3  # more far runs if nothing has been found, fewer in a repeated audit
    remote: Pair = (0.85, 2.5)  # an earlier run is far at this share of the reach, and past √d
    most_earlier: int = 20_000  # runs of a head start are fitted: time and memory grow with them
    voters: int = 4  # nearest runs must all have failed for gp-mmc-2016 to spare a run
    axis_cover: Pair = (0.8, 0.25)  # a run this near an axis point, along and aside, stands for it
    axis_jitter: float = 0.7  # of the other inputs, so that an axis run teaches about them too
    retreat_reach: float = 0.65  # of a surprise's distance: a run that lacks one input of three
    most_retreats: int = 8  # runs near a surprise: if none of them is like it, it is no wide mode
    corner_share: float = 0.75  # of the far runs, at most: that covers all corners of 11 inputs
    far_jitter: float = 0.3  # keeps far runs off exact symmetries, which would fake atoms

    # The surrogate's error
    posterior_draws: int = 100  # pairs: each side of an interval is then good to a tenth
    unscored_factor: float = 2.5  # on the posterior's deviation, until predictions are scored
    luck_of_a_number: float = 3.0  # runs: with less, tails from 100 runs are held too seldom
    unknown_bend: float = 0.04  # in t, at one deviation past all runs: 0.1 of a bulk's own
    moved_bias: float = 0.2  # residual scales: a rough fit's mean at one design is about so far off
    linear_move: float = 0.3  # logits: draws that move y further would leave the sample behind
    boundary_share: float = 0.8  # of a classifier's error is common: the rest softens its edge
    counted_together: int = 4  # bins, so that a count has hits enough to refute them
    stakes: Several = (0.002, 0.008, 0.03, 0.12, 0.5)  # bets that suit from one hit to hundreds
    refuting_odds: float = 500.0  # against a right estimate's being refuted, in any one test
    least_scored: int = 4  # runs for an audit, a guide or a guided fit to be judged at all
    recent_runs: int = 24  # calibrate, or a third of all: older ones judge another surrogate
    prior_scores: int = 2  # the weight of all levels' mean, where few runs are near a level
    score_caps: Pair = (6.0, 20.0)  # so that one wild miss does not set the calibration
    level_range: float = 3.0  # logits over which the surrogate's errors are taken as alike
    surprise: float = 4.0  # standard deviations: by chance, one run in 16,000
    miss_that_matters: float = 5.0  # times the precision, in logits: less cannot spoil an answer
    overshoot_errors: float = 6.0  # by which a fit may pass a bound: it underrates sharp features
    overshoot_share: float = 0.03  # of the way from the median, so that a false bound costs little
    white_share: float = 0.25  # of a residual's variance: a fit may hide less in its noise term
    unresolved_share: float = 0.7  # of a Matérn variance left by all other runs: as good as white
    slight_noise: float = 1e-3  # of y's interquartile range: less can move no answer
    idle_logits: float = 0.03  # y moves less for an idle input: 1% of a normal y's deviation
    idle_flips: float = 0.2  # of the most failures that an input flips: a boundary tilts to all

    # The law of a residual. A pair of a prior is its centre and its deviation.
    heap_width: float = 0.5  # logits: on a finer scale the sample's own noise dominates
    pilot_runs: float = 10.0  # the weight of all levels' mean miss, in that of one level
    unrelated_miss: float = 20.0  # pilot scales: a fit's misses beside a kink stay below that
    burn_in_sweeps: int = 60  # from the pilot scale, which is seldom off by more than twofold
    steepest_shift: float = 4.0  # so that a usual feature changes the density about twofold
    # Of a bias and of a feature, in residual scales, and of the log scale's change across y.
    feature_sizes: Priors = ((0.3, 0.7), (0.3, 0.8), (0.25, 0.7))  # from none to a whole one
    # The logit of its share, its log width, and its offset in that width.
    shoulder: Priors = ((-1.0, 1.2), (0.0, 0.3), (0.0, 0.5))  # near normal, until runs show more
    # The logit of their share, and their log size and their offset, in the worst miss.
    outliers: Priors = ((-5.0, 2.0), (-0.5, 0.5), (0.0, 0.5))  # one run in 150
    fluke_shape: float = 1 / 15  # a gamma law's median is 3e-4 of its mean, its 97.5% point 10
    level_points: int = 2000  # of the sample, which give levels and spreads: 50 to each knot
    level_step: float = 0.5  # normal scores of a classifier, within which runs are alike
    boundary_shift_std: float = 0.8  # scales: a classifier cuts every corner the same way
    boundary_scale_std: float = 0.5  # of the log: its deviation at the boundary is good to twofold
    most_reweighting: float = 5.0  # log factor on a point's weight: more is one point's noise
    log_scale_std: float = 0.7  # for all levels together: a fit's own deviation is good to twofold

    # Levels, moves and the grid
    floor: float = 69.0  # logits: the search for a far edge ends at 1e-30, unless `tail` is less
    past_tail_logits: float = 3.0  # that the chains go past `tail`, for its CVaR
    failure_slack: float = 4.0  # times `precision` for failing, whose edge only a classifier knows
    notable_failure: float = 0.01  # of the rarest bin: a rarer failure can move no answer
    spacing: float = 0.8  # logits between levels: Θ then varies about twofold within one
    least_depth: float = 7.0  # logits: moments need both tails, asked for or not
    past_last_edge: float = 1.5  # logits, so that the last bin does not lie in an open level
    failure_share: float = 0.12  # of the chains' visits go to failed runs: enough for their slack
    slowing: float = 0.6  # y nears a bound if its travel falls so; a normal tail keeps over 0.8
    travel_logits: float = 2.5  # over which that travel is measured: long enough to be steady
    hopeless_depth: float = 16.0  # logits, from which a tail's pace can rule out a far edge
    trusted_draws: int = 4  # for a depth or a mass to be believed: one may be a freak
    valley_share: float = 0.3  # of the visits are shared among bins, lest one in a valley starve
    unseen_level: Pair = (3.0, 4.0)  # log Θ below its neighbours', and more at an end: it lures
    wall: float = 3.0  # logits in one level: chains would seldom get across
    tail_parts: Pair = (0.4, 0.9)  # of a tail's depth: the mean input beyond each is a direction
    tail_start: float = 4.0  # logits: from about 2% on, a point belongs to a tail
    tail_mean_weight: int = 4  # those directions are listed so often, beside the many gradients
    gradient_lines: int = 32  # points in the tails, so that each mode gets its own direction
    beyond_tail_means: float = 1.4  # times a tail's mean input: the next levels lie about there
    extreme_runs: int = 4  # at each end anchor new points, since they may be of a new mode
    smallest_step: float = 0.1  # of the local moves at first: right for a level 1e-12 deep
    smallest_step_at_most: float = 0.3  # so that moves of mixed sizes remain
    acceptance_marks: Several = (0.04, 0.12, 0.25)  # of the hardest level, about the best 0.23
    step_factors: Several = (0.3, 0.6, 1.0, 1.5)  # on the smallest step, between those marks
    few_chains: int = 16  # cannot give an error, so stretches of each stand in for chains
    stretch: int = 512  # steps in such a stretch: many times a chain's memory
    end_that_matters: float = 0.002  # of the proposals: an end with fewer needs no round trips
    sample_size: int = 4096  # points: about a hundred in each level
    final_sample_size: int = 16_384  # more for the result, to rank the inputs in a tail
    final_sample_numbers: int = 200_000  # in it at most, which keeps the file small
    shortfall: Pair = (2.0, 50.0)  # times the chains' points in a region, and more: past chance
    widenings: Several = (0, 3, 5, 7, 10)  # radii of the wide normal laws: from the bulk to 1e-23
    atom_mass: Pair = (0.2, 0.02)  # of its tail, or in all: a level could not be cut finer
    unseen_visits: int = 30  # in an empty cell: three independent ones, of some ten steps each
    sliver: float = 0.01  # of a bin's width: a y that gets no further in only grazes it
    cells_per_level: int = 5  # so that log-odds are nearly straight within a cell
    cells_in_bins: int = 240  # in all, for a smooth density in a plot
    cell_growth: Pair = (1.04, 1.3)  # past the last level: 60 fine cells, then 80 for a heavy tail
    newton_steps: int = 50  # each gains a factor e at worst, and flows span fewer than that
    ridge: float = 1e-3  # holds levels that no flow ties to the rest; far below a single count

    # The fit. A penalty is the log evidence that a more complex structure must earn.
    search_growth: float = 1.3  # of the runs between searches; its square, for the slowest parts
    screen_runs: int = 200  # are enough to rank the transforms
    all_views_runs: int = 50  # among more, a kink that another view shows is seen in the best too
    choice_penalty: float = 3.0  # of a transform or a smoother kernel: the best of a few has luck
    dummy_gap: float = 2.0  # times the others' range, for a y that repeats: a jump, not a clip
    lone_dummy_gap: float = 1e8  # for one that does not, since a steep tail can put one far out
    fence: float = 1.0  # times the range, past its ends: any y further may be fitted apart
    most_dummies: int = 3  # at each end: a wrapper may have a code for each way to fail
    rounded_atom: Pair = (3.0, 8.0)  # times the next commonest y, and one run in so many: no step
    most_states: int = 5  # values of y get a region each: with more, one rounded fit errs less
    finalists: int = 2  # of the rivals of a smooth process are refined: each takes seconds
    negligible_miss: float = 1e-5  # in normal scores: it moves no answer, so it decides no choice
    hopeless_lag: float = 0.5  # log evidence a run: a rival further behind is not worth refining
    tuning_steps: int = 30  # of the optimiser: more barely change a prediction
    retuning_steps: int = 12  # from a kernel that was the best a wave ago
    search_runs: int = 400  # in a fit that is made again and again: the cost goes as their cube
    exact: float = -20.0  # log variance of Matérn part and noise, below which the trend is all
    own_kernel_runs: int = 8  # beyond 3 an input, for a part to support a kernel of its own
    mode_rounds: int = 4  # of adding a mode, or of reassigning runs: the next search goes on
    structure_penalty: float = 8.0  # of a mode, a region or a noise: any outlier could pass for one
    new_mode_score: float = 2.5  # standard deviations above its mode, for a run to seed another
    mode_starts: int = 10  # guesses at a new mode, since reassigning finds only a local best
    most_modes: int = 12  # each one slows every step
    guess_gains: Pair = (0.2, 2.5)  # a run, for planes to suggest modes, or the rarer jump
    jump_gap: float = 0.3  # of y's range with no run in it suggests a jump
    gap_neighbours: int = 8  # runs on each side show the usual spacing: more would reach too far
    gap_chance: float = 0.3  # of so wide a gap, or less, suggests one too: a false one costs a fit
    most_outliers: float = 0.12  # of the runs: more are no accident, but the model's own way
    nonlinear_runs: int = 6  # for each input, before a nonlinear fit: it has several numbers each
    gauss_steps: int = 5  # of Gauss and Newton's iteration in a row: they gain little after that
    first_bend: float = 0.01  # the variance of such a fit's curved terms: a tenth of t's spread
    first_softness: float = 0.2  # of kinks, in t: at first a plane feels most of the runs
    cooling: float = 0.7  # on that softness in a stage: the planes can follow in a few steps
    layer_rate: float = 1.0  # over √d, for the index and the rest: smooth over the whole bulk
    link_rates: Several = (0.7, 2.5, 8.0)  # of the index: from a broad bend to a kink
    least_stretch: float = 0.05  # of a metric's mean, so that no direction is lost for good
    loose_bound: float = 5.0  # standard deviations: a bound this far off says nothing
    single_error: float = 0.2  # of a run's least deviation, for a bound thrice the error: adds 0.2%
    pivots: int = 192  # points on which draws are exact; others keep only their own variance
    task_points: int = 400  # in a task of a prediction: worth a message, and they stay in the cache
    wide_inputs: int = 128  # beyond so many, a quadratic form of them no longer fits in the cache
    most_runs: int = 1000  # in one Gaussian process: a step's cost grows with them
    patch_overlap: float = 1.6  # times a leaf's runs: with those outside, neighbours agree
    least_leaf_runs: int = 110  # fewer cannot tune a kernel of their own to any gain
    miss_freedom: float = 4.0  # of the Student law that scores misses, lest one outlier decide
    start_variances: Several = (0, -4, -4, -3, -16)  # logs: nearly linear, with no noise
    too_sure: float = 2.0  # a mean square of the whitened runs; a kernel tuned on them has 1
    added_noises: Several = (-16, -13, -10, -8, -6, -4, -2)  # logs: up to a third of y's spread
    variance_powers: Several = (0.15, 0.15, 0.15, 0.15, -0.3)  # gamma priors: noise comes last
    variance_rates: Several = (0.1, 0.1, 0.1, 0.002, 0.1)  # a long Matérn needs a large one
    usual_rate: float = 0.6  # over √d: the bulk is then about one length across
    length_std: float = 1.0  # of the mean log length, and of each about it: few runs tell little
    axis_penalty: float = 2.5  # an input, on a further axis of the metric: chance gains up to 2
    wild_input: float = 200.0  # deviations from -5σ to 5σ: such values are no use as coordinates
    shape_runs: int = 12  # before y's skewness and kurtosis may suggest a transform
    log_shifts: Pair = (0.2, 3.0)  # of y's core, below its least value: a strong log and a weak
    outlying: float = 1e3  # interquartile ranges: a y further out would hide the others' steps
    lattice_slack: float = 0.02  # of a step: a gap fits a lattice by chance one time in 25

    # Responses that are learned, and combined afterwards
    contender_reach: float = 3.0  # times its swing in the runs, some 3σ, could close a gap to y
    typical_responses: int = 32  # tune a shared kernel: more cost more than its factorisation
    own_kernels: int = 6  # responses at most may each have one, since each one slows every step
    sound_misfit: float = 2.0  # times the best view's: among few runs, less may be chance
    misfit_knots: int = 9  # quantiles of y that scale a miss: between more, the slope is noise
    most_components: int = 128  # a step's cost grows with them; what they lose is residual
    lost_share: float = 0.1  # of a response's left-out variance may be lost with the others
    least_lost: float = 1e-12  # of its own variance or y's: what rounding leaves
    groups_factor: float = 5.0  # times √responses: representatives then cost as much as members
    leading_components: tuple[int, ...] = (8, 16, 24, 40, 64)  # for a guess: some 1.6-fold apart
    least_opened: int = 3  # groups: a peak lies among several, as the probes may not show
    opening_cost: float = 4.0  # of a member over a representative, which BLAS works out in bulk
    search_probes: int = 1024  # points on which a search is set: its mean loss is good to a tenth
    search_loss: Pair = (0.02, 1e-4)  # of the fit's error, or else of y's spread: no answer moves
    drawn_components: int = 24  # vary smoothly in a draw; the many slight ones act as noise
    runners_up: int = 2  # pairs of pushes find the responses that a draw could make the largest
    runner_up_push: float = 2.0  # standard deviations: draws seldom go further
    governing_pairs: int = 4  # of draws give the error in which response governs, to about a third

    # Gradients and a cheap model, which guide the surrogate
    guided_design: int = 11  # first runs: enough to test either guide, and for a first fit
    guided_axes: int = 6  # groups of inputs that go out together: in fewer, y would go too far
    gross_miss: Several = (10, 3, 3)  # times the median, outright, and in logits: past any bend
    probes: int = 4  # runs that test the gradient: two of them seldom both miss an error
    probe_step: float = 0.1  # in each score: y's rise then stands above a solver's noise
    gradient_gap: float = 0.1  # of that rise: a continuous adjoint errs less, and still helps
    isotropic_start: Several = (-1, -3, -2, -4)  # logs: so unsure that no first step overshoots
    metric_power: float = 0.75  # of a slope's spread, for its input's rate: 1/2 to 1 by the Hessian
    least_spread: float = 1e-3  # of the largest: an input of constant slope still tells runs apart
    end_weights: Several = (1 / 2, 0.45, 0.4, 1 / 3, 1 / 4)  # 1 / (m + 1) for weights of degree m
    damping_noises: Several = (-4, -2, 0)  # logs: they tame weights that magnify the rule's error
    tangent_bends: Several = (0, 0.003, 0.01, 0.03)  # in t: with more, a jump would pass for a mode
    # Runs drawn by the levels of one fit overstate the residual of another that knows less. So a
    # new kind of fit must be clearly better. And a fit to gradients, being no posterior mean,
    # changes much with each run: until it has once won, a misfit of this size counts twice.
    switch_margin: float = 1.3  # on a new kind's misfit: more than it varies from wave to wave
    blunt_misfit: float = 0.1  # in normal scores: such fits were too sure of a vibration's peak
    tangent_bias: float = 0.1  # scales for each level: new planes lead where no run has measured
    square_shifts: Several = (0.1, 0.5)  # of y's span, beyond its end: a strong and a mild curve
    further_powers: Several = (0.12, 0.25, 0.75, 1.25, 1.5)  # of y: between log, root and square
    least_correlation: float = 0.8  # of ranks: by chance 1 in 300 at first; less saves little
    cheap_shares: Pair = (0.05, 0.6)  # of the fine runs' cost, while it is not and is of use
    unknown_cost: float = 0.125  # where no fine run was timed: a mesh half as fine, in a body
    cheap_margin: float = 1.25  # on its misfit: the root of what its runs add to the cost
    cheap_design: int = 30  # first cheap runs, and two more an input if it has no gradient
    cheap_fit_runs: tuple[int, int] = (600, 120)  # without and with gradients: more slow the steps
    most_cheap_runs: int = 4000  # measure a residual's location to 2% of its scale
    most_cheap_numbers: float = 5e6  # in their log, which every checkpoint holds: 40 MB

    # Design inputs. A pair is for the survey of a wave, and for the last one, which is reported.
    curve_depth: float = 1e-12  # down to which a curve is held to the precision: no code asks less
    nearly_sure: float = 0.99  # above this a curve is too flat to need stations
    stations: tuple[int, int] = (7, 30)  # at most, an input: each takes a fifth of a second or more
    even_stations: Pair = (1.5, 8.0)  # along a span at least, lest a second crossing go unseen
    index_steps: Pair = (2.5, 1.0)  # of the reliability index: a cubic then errs by under 1%
    target_reach: Pair = (0.15, 0.08)  # of that index: a station is then within twice the target
    station_logs: float = 1.0  # in log P from what is asked for: further out, it is only drawn
    station_clearance: float = 3.0  # errors, by which a station must stay clear of what is asked
    station_precision: Pair = (0.02, 0.1)  # of sampling: where it is asked for, or only drawn
    design_mixture: Several = (0.55, 0.0, 0.45)  # of random runs: far levels bias a curve's middle
    station_chains: int = 256  # fewer than a study's, since each must burn in at every station

    # The joint probability of two outputs
    most_joint: int = 64  # pairs of thresholds: each takes a second or more
    joint_margin: float = 1.0  # logits short of each threshold, so that draws can cross both ways
    joint_share: float = 0.2  # of the chains pass from one subset to the next: 0.1 to 0.3 is best
    joint_steps: int = 240  # of each chain in a subset, which then errs by about 3%
    joint_gap: int = 5  # steps between the points that are kept: odd, to follow every kind of move
    joint_step: float = 0.03  # the least local move: a corner of two tails is narrower than one

    # Observations
    rung_spacing: float = 1.1  # logits: wider than y's levels, since no answer is read there
    least_accepted: int = 200  # points of the posterior, for its first levels to be found from
    climbing: tuple[int, int, int] = (512, 11, 88)  # chains, gap, steps: they gain five logits
    most_climbs: int = 40  # such iterations: enough for the deepest rung
    deepest_rung: float = 150.0  # logits: a weight's square must not underflow, with y's tail too
    nearest_depth: float = 14.0  # logits of the prior stand in for a posterior that is out of reach
    ladder_trips: int = 4  # to an end of y: each stands for several between prior and posterior
    differences: int = 256  # between points, as directions: several for each level and mode
    shortest_difference: float = 0.05  # of its length: that follows a ridge with a sharp bend
    sensor_factor: float = 1.5  # on an observed fit's deviation, whose predictions are not scored
    relevant_misfit: float = 12.0  # and one more a quantity: a run with more is 5 errors off
    hidden_factor: float = 3.0  # on a likelihood: less is the usual scatter of a fit's deviation
    evidence_slack: float = 2.0  # times `precision` for the evidence, which only compares models


TUNING = Tuning()
