"""Every tuning constant of the solvers' search. They steer it, and no claim depends on them.

Amounts of work are in the cost model's unit. `scripts/benchmark_moves.py` measures what each move is worth.
"""

from dataclasses import dataclass

from torchsubmod._core.costs import SECOND


@dataclass
class StageSettings:
    """How `maximize` spends its effort. A share is the most that a stage may take of the whole."""

    #: Without a time limit, the effort is so much for each element...
    work_per_element: float = 0.004 * SECOND
    #: ...up to this much...
    usual_work: float = 5.5 * SECOND
    #: ...but never less than this...
    least_work: float = 0.15 * SECOND
    #: ...or than so many passes over a large objective.
    fewest_passes: int = 200
    #: The first stages may overrun a time limit by this much, because they are what makes an answer useful.
    grace: float = 0.3 * SECOND
    #: The search keeps so many of the best sets.
    population: int = 32

    #: Greedy may take most of the time, since there is no answer without it.
    greedy_share: float = 0.75
    #: It keeps back the time to judge so many of its passes.
    judged_passes: int = 3
    #: If it is cut short, filling up its set may take this share.
    fill_share: float = 0.05
    #: Where the search has a quick start that can stand in for it, greedy may take only this share.
    hurried_greedy_share: float = 0.1
    #: If a pass over f is less work than this, it gets some of the grace even then.
    brief_pass: float = 2e-4 * SECOND
    #: The quick start may take this share.
    quick_start_share: float = 0.8
    #: This share is for trying to refute a user's function.
    premises_share: float = 0.04
    #: That test asks for a number of values in this range.
    premise_tests: tuple[int, int] = 1000, 10_000
    #: This share is for the bounds that are anchored at greedy's set.
    first_bound_share: float = 0.25
    #: This share is for `relax_and_round`.
    pipeline_share: float = 0.12
    #: With exact gradients it takes about so many steps...
    exact_steps: int = 50
    #: ...and unless f is monotone, two more for each element, up to so many.
    local_steps: int = 2000
    #: Where its gradients are sampled, they are fitted into this share.
    sampling_share: float = 0.1
    #: It then takes a number of steps in this range.
    sampled_steps: tuple[int, int] = 10, 100
    #: Each of those steps draws at least so many sets.
    fewest_samples: int = 4
    #: Up to this n, every set is tried.
    always_enumerated: int = 12
    #: Up to this n, every set is tried if half of the effort suffices.
    ever_enumerated: int = 24
    #: This share is for distorted greedy, where f is monotone but for a cost.
    distorted_share: float = 0.25
    #: This share is for the descent to a lower bound.
    bound_share: float = 0.2
    #: Where there are swaps, they get this share more, to start from the descent's point...
    following_share: float = 0.15
    #: ...first after so many of its steps.
    steps_between_swaps: int = 32
    #: Its first steps then have this length, which is quicker. Rounding needs the varied points of full steps.
    first_step_beside_swaps: float = 0.5
    #: This share is for rounding the fractional points and filling up the sets.
    rounding_share: float = 0.08
    #: The descent's point is rounded at each of these scales.
    rounding_scales: tuple[float, ...] = 1.0, 0.9
    #: Branch and bound may take this share of what is left...
    branching_share: float = 0.8
    #: ...and without a time limit this much work, if that is more.
    least_branching: float = 1.5 * SECOND
    #: If it has not settled, the descent resumes for this share halfway through the search.
    last_bound_share: float = 0.08
    #: Ranks trade their best sets after this share, or after a second if that is sooner.
    trade_share: float = 1 / 8


@dataclass
class GreedySettings:
    #: Where Python must ask for the gains, it begins with at most so many of the leaders.
    largest_block: int = 32
    #: Double greedy decides so many elements on one small problem.
    double_window: int = 128
    #: In `greedy`, tightening the bound may take this share of the picks' work...
    bound_share: float = 0.5
    #: ...or this much, if that is more.
    least_bound_work: float = 0.01 * SECOND


@dataclass
class DescentSettings:
    """The subgradient steps towards the lowest bound."""

    #: The step shrinks whenever so many in a row fail to lower the bound noticeably...
    patience: int = 8
    #: ...or, if that is fewer, one for each so many steps that its share has room for.
    steps_per_patience: int = 100
    #: Noticeably means by this share of the gap.
    noticeable: float = 1e-4
    #: The step then shrinks by this factor.
    shrinkage: float = 0.75
    #: Below this step, the descent has settled.
    shortest_step: float = 1e-3
    #: So much of the last direction carries over.
    momentum: float = 0.7
    #: The fractional point is a mean over about so many steps.
    memory: int = 50
    #: A proof may cost another LP, so it comes only once in so many steps.
    prove_every: int = 16
    #: The steps end after this part of their share, to leave time for the last proof.
    prove_by: float = 0.9


@dataclass
class BranchingSettings:
    """When HiGHS's branch and bound is worth its time."""

    #: A program may rest on so many of the objective's numbers for each unit of work that it is given.
    entries_per_work: float = 6_000 / SECOND
    #: With the constraint, it may have so many times as many entries.
    entries_per_offer: int = 20
    #: Unless f is modular, the bound must leave at most this share of the elements free...
    most_free: float = 0.5
    #: ...or at most so many...
    small_core: int = 64
    #: ...or else the program may rest on only so many numbers.
    small_program: int = 4_000
    #: It gets this part of its share whatever it achieves.
    trial: float = 0.12
    #: After that, it must have closed this share of the gap for each share of its effort.
    pace: float = 0.5
    #: After this part of its share, the end must be in sight...
    patience: float = 0.45
    #: ...which is within so many times what is left, at the bound's pace in the later half of its run.
    hope: float = 2.5
    #: A program that overrated its best set is made again, to be exact at so many of its last sets.
    new_sets: int = 4


@dataclass
class TurnSettings:
    """How the moves share the search."""

    #: There is one window move for each of these widths.
    widths: tuple[int, ...] = 24, 64, 192
    #: Each gets one part of the effort, and so many more parts go by what each has lately gained.
    merit: float = 4
    #: Shaking, where it applies, gets so many parts instead of one.
    shaking_parts: float = 8
    #: So much of a move's record outlasts a turn.
    fading: float = 0.8
    #: A turn takes about this much work...
    usual_work: float = 0.25 * SECOND
    #: ...as long as the search has a number of turns in this range.
    count: tuple[int, int] = 8, 40
    #: The quick start begins no further move after this share of the whole effort.
    quick_share: float = 0.1
    #: Shaking may go on for this much work, if that is more.
    least_quick_work: float = 0.1 * SECOND
    #: It ends once so many shakes in a row have failed.
    quick_failures: int = 6
    #: If it anneals instead, it takes so many times the least work that a run needs.
    first_annealing: float = 2
    #: If that is more than its share, there is time for one run only, which gets this part of it.
    only_annealing: float = 0.85
    #: Otherwise annealing gets its trial after this share of the search.
    trial_after: float = 0.05
    #: The trial takes the first of these shares, and is left out if it needs more than the second.
    trial_share: tuple[float, float] = 0.05, 0.3
    #: It passes if it trails the other moves by at most this share of what they have gained.
    trial_lag: float = 0.1
    #: Two runs of annealing then follow, with these shares of what is left. The first is for an early result...
    annealing_shares: tuple[float, float] = 0.1, 0.9
    #: ...and is left out unless it has so many times the least work that a run needs.
    early_annealing: float = 5
    #: If annealing has only kept up in its trial, the second run takes this share instead.
    shared_annealing: float = 0.6


@dataclass
class SwapSettings:
    """The descent by swaps, and the shaking that starts it anew."""

    #: If the first descent takes less than this share of what it leaves, the offers are then listed anew.
    renewal_share: float = 0.3
    #: A share of the members in this range is moved.
    shaken_share: tuple[float, float] = 0.02, 0.15
    #: A part of another set may have up to so many members more, if another part has as many fewer.
    most_growth: int = 2


@dataclass
class WindowSettings:
    """Which elements go into a window."""

    #: The windows of one turn hold at most so many elements.
    most_slots: int = 2**13
    #: Their sets have at most so many entries.
    most_entries: int = 2**23
    #: A turn opens as many windows as would fill this share of it.
    fill: float = 0.8
    #: The effort spreads over as many of the best sets as hold so many elements together.
    spread: int = 400
    #: It takes in one more set whenever each element has been in so many windows in vain.
    patience: int = 50
    #: A firm place counts against an element with up to this weight.
    firmness: float = 4.0
    #: Distance from the window's first element counts against it with up to this weight.
    distance: float = 10.0
    #: The choice of the elements is shaken by this much noise.
    noise: float = 0.5
    #: That of the first one is shaken by this much more.
    first_noise: float = 2.0
    #: Nearness is measured by a random walk of at most so many steps.
    most_hops: int = 6
    #: A budget makes its elements neighbours if it has at most this share of all.
    local_share: float = 0.25
    #: A typical gain is the mean one, but at most so many times the median.
    most_skew: float = 100


@dataclass
class TabuSettings:
    """The walk inside a window. Gains are in units of a typical one, and each walker draws from the ranges."""

    #: A walk takes so many steps for each element of its window...
    steps_per_element: int = 16
    #: ...or so many, where Python must ask for the gains or for a test.
    asked_steps_per_element: int = 2
    #: The noise is taken from a pool of so many numbers.
    pool: int = 2**12
    #: The noise on the gains lies in this range.
    heat: tuple[float, float] = 0.01, 0.2
    #: A flip is barred from being undone for about so many steps.
    tenure: float = 8.0
    #: Overrunning the budgets by a typical element first costs this much.
    first_price: float = 1.5
    #: That price rises by this share after each step outside the budgets, and falls after each one inside.
    price_step: float = 0.2


@dataclass
class RefillSettings:
    """Filling up sets by noisy gain per cost."""

    #: At most so many sets are filled up together.
    most_sets: int = 64
    #: They are the best of at most so many roundings.
    most_samples: int = 1024
    #: For planning, a refill reads all gains about so many times...
    usual_passes: int = 6
    #: ...or so many, where Python must ask for them.
    usual_steps: int = 30
    #: A set that may drop members goes over its elements at most so many times.
    most_passes: int = 32
    #: Several changes at once stand if they keep this share of what they promised one by one.
    kept_share: float = 0.8
    #: A set then makes so many times as many changes in its next step.
    stride_growth: float = 1.5
    #: After rounding, the costs are shaken by up to this much noise.
    rounding_noise: float = 0.3
    #: An element's priority then grows with its x plus this. A smaller x counts as none.
    least_mass: float = 0.05


@dataclass
class AnnealingSettings:
    """Temperatures and penalties are in units of how much an element's gain varies among random sets."""

    #: With fewer sweeps than this, a run is no better than a quench.
    fewest_sweeps: int = 50
    #: The temperature falls evenly from the first value to the second...
    temperatures: tuple[float, float] = 0.42, 0.05
    #: ...by this part of the run's share...
    cooled_by: float = 0.98
    #: ...in at least so many calls of the kernel.
    fewest_calls: int = 24
    #: At most this share of a run is kept back for filling up its sets.
    refill_share: float = 0.3
    #: How the gains vary is measured on so many random sets.
    probes: int = 8
    #: The thresholds are taken from a pool of so many more numbers than a sweep needs.
    pool: int = 2**13
    #: Overrunning a budget by a typical element costs this much.
    stiffness: float = 0.1
    #: The budgets' prices follow their overruns at this rate.
    price_rate: float = 0.1


@dataclass
class CoverSettings:
    """`cover` as a series of searches for the target within a budget."""

    #: So many descents, each at its own budget, look for the lower bound.
    bound_rounds: int = 4
    #: Each may take this share of the effort.
    bound_share: float = 0.06
    #: Its budget lies this far from the lower bound towards the least that is thought to suffice.
    bound_step: float = 0.3
    #: The first search tries to save this share of the gap.
    first_step: float = 0.25
    #: After each failure, the next one tries to save so many times less.
    retreat: float = 4
    #: A search may take this share of the effort that is left, unless no smaller saving is possible.
    search_share: float = 0.25


@dataclass
class SketchSettings:
    """The rounds for an objective that keeps only its features."""

    #: Without a time limit, `maximize` takes so many after the two of `greedy`...
    further_rounds: int = 2
    #: ...and with one, at most so many in all.
    most_rounds: int = 100
    #: In a round, shaking gets so many times the effort of the first descent.
    shaking: float = 0.5
    #: A time limit keeps back so many times the estimate for valuing the set on all the data.
    judged: float = 1.0
    #: If no budget tells the size of the set, the first round reckons with at most this one.
    unlimited_size: int = 1000


STAGES, GREEDY, DESCENT, COVER = StageSettings(), GreedySettings(), DescentSettings(), CoverSettings()
TURNS, WINDOWS, TABU = TurnSettings(), WindowSettings(), TabuSettings()
REFILL, ANNEALING = RefillSettings(), AnnealingSettings()
BRANCHING, SWAPS, SKETCHES = BranchingSettings(), SwapSettings(), SketchSettings()
