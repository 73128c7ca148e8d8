"""The memory of the chains that share the vector unit, and the operations that they ask of it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import numpy as np

from pymc_lattice.inference.gaussian import kernels
from pymc_lattice.inference.gaussian.layout import Layout
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.state import UNFACTORED, State, is_accepted
from pymc_lattice.lanes.factor import pattern_of, room_for
from pymc_lattice.lanes.frames import Frame, buffers
from pymc_lattice.lanes.normals import new_stream
from pymc_lattice.lanes.spans import BLOCK, aligned_zeros
from pymc_lattice.linalg.jit import Vector

_NUMBERS = "logp", "joint", "rounding", "gain", "cancelled"


def as_frame(layout: Layout) -> Frame:
    """The layout as the kernels take it."""

    def framed(value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        return Frame(**{name: framed(own) for name, own in value._asdict().items()})  # type: ignore[attr-defined]

    skipped = "plan", "products", "to_model", "row_order"
    fields = {name: framed(own) for name, own in layout._asdict().items() if name not in skipped}
    return Frame(factor=pattern_of(layout.plan), diagonal=layout.plan.diagonal, **fields)


class Workspace:
    """Each lane's own θ and z, which are `given` and `at`, and one trial of each.

    An operation takes the arguments of some lanes, and leaves the others' own states alone. The
    trials last only until the next one. Each generator's chain has one lane.
    """

    def __init__(
        self,
        layout: Layout,
        frame: Frame,
        width: int,
        rngs: Sequence[np.random.Generator],
        spare: Executor | None,
    ) -> None:
        self.layout, self.width, self.frame, self._n_chains = layout, width, frame, len(rngs)
        self.given, self.trial_given = _conditional(layout, width), _conditional(layout, width)
        self.at, self.trial = new_position(layout, width), new_position(layout, width)
        # Two, so that a factorisation can run beside a trajectory.
        self._work, self._factor_work = new_scratch(layout, width), new_scratch(layout, width)
        self._work.streams[:, : len(rngs)] = np.transpose(list(map(new_stream, rngs)))
        #: For some lanes, a test of the predictors, which a state must pass to be kept.
        self.fences: dict[int, Callable[[Vector], bool]] = {}
        self.spare, self._expected = spare, dict[int, tuple[Vector, Sites]]()
        self._early: tuple[Mapping[int, tuple[Vector, Sites]], Future] | None = None

    def offer(self, requests: Mapping[int, tuple[Vector, Sites, float]]) -> list[State]:
        """The states at new pools and the same z. Each is kept if its logp is above its floor."""
        early = self._early[0] if self._early else {}
        is_factored = all(k in early and early[k][1] is own[1] for k, own in requests.items())
        self._finish_early_work()
        if not is_factored:
            self.condition({lane: request[:2] for lane, request in requests.items()})
        states = self._fenced(requests, self.locate(requests, self.at))
        pairs = zip(requests.items(), states, strict=True)
        kept = [lane for (lane, own), state in pairs if is_accepted(state.logp, own[2])]
        self._keep(kept, with_theta=True)
        return states

    def expect(self, lane: int, pool: Vector, sites: Sites) -> None:
        """Announce a lane's next `offer`, which the spare thread then factors during its `move`."""
        self._expected[lane] = pool, sites

    def hold(self, requests: Mapping[int, tuple[Vector, Sites, Vector, Vector]]) -> list[State]:
        """The states at new pools with given unknowns, and noise for `whiten`. Valid ones stay."""
        self.condition({lane: request[:2] for lane, request in requests.items()})
        self.whiten({lane: request[2:] for lane, request in requests.items()})
        states = self._fenced(requests, self.locate(requests))
        pairs = zip(requests, states, strict=True)
        self._keep([lane for lane, state in pairs if math.isfinite(state.logp)], with_theta=True)
        return states

    def move(
        self, requests: Mapping[int, tuple[float, int, float]]
    ) -> list[tuple[float, bool, State]]:
        """From an angle and a number of steps to the log acceptance ratio, and the path's end.

        Between those is whether the end is inside the fence. It is then kept if the ratio is above
        the last argument.
        """
        work, trial, most, ends, accepted = self._work, self.trial, 0, [], []
        if self.spare and self._expected:
            expected, self._expected = self._expected, {}
            self._early = expected, self.spare.submit(self._prepare(expected))
        work.n_steps.fill(0)
        for lane, (angle, n_steps, _) in requests.items():
            work.angle[0, lane], work.n_steps[0, lane], most = angle, n_steps, max(most, n_steps)
        _activate(work, requests)
        kernels.trajectory(self.frame, work, self.given, self.at, trial, most)
        for lane, (_, _, floor) in requests.items():
            logp = trial.logp.item(lane)
            ratio = logp - self.at.logp.item(lane) + trial.gain.item(lane)
            is_inside = self._is_inside(lane)
            ends.append((ratio, is_inside, State(logp, None, trial.rounding.item(lane))))
            accepted += [lane] * (is_inside and is_accepted(ratio, floor))
        self._keep(accepted)
        return ends

    def redraw(self, requests: Mapping[int, tuple[Vector]]) -> list[tuple[Vector, float]]:
        """The model's unknowns at another z, and their joint log-density."""
        trial = self.trial
        for lane, (z,) in requests.items():
            trial.z[:, lane] = z
        _activate(self._work, requests)
        kernels.trajectory(self.frame, self._work, self.given, trial, trial, 0)
        return [self.drawn(lane, trial) for lane in requests]

    def drawn(self, lane: int, at: Frame) -> tuple[Vector, float]:
        """The model's own unknowns at a position, and their joint log-density."""
        to_model, joint = self.layout.to_model, at.joint.item(lane)
        if len(to_model.data) > to_model.shape[0]:
            return to_model @ at.x[:, lane], joint
        kernels.gathered(at, lane, to_model.indices, x := np.empty(len(to_model.data)))
        return x, joint

    def condition(self, requests: Mapping[int, tuple[Vector, Sites]]) -> None:
        """Make these pools and sites the trial."""
        self._prepare(requests)()

    def newton_step(self, requests: Mapping[int, tuple[Vector, Vector]]) -> list[State]:
        """Make the trial the peak of the sites that touch the likelihood at a predictor."""
        for lane, (pool, eta) in requests.items():
            self._set_pool(lane, pool)
            self._factor_work.touched[:, lane] = eta
        _activate(self._factor_work, requests)
        kernels.condition(self.frame, self._factor_work, self.trial_given, True)
        self.trial.z[:] = 0
        return self.locate(requests)

    def foreseen_gains(self) -> Sequence[float]:
        """What a further `newton_step` would add to the log-density, in each lane."""
        self._work.kick[0] = self._work.is_active[0]
        kernels.foresee_gain(self.frame, self._work, self.trial_given, self.trial)
        return self.trial.gain[0].tolist()

    def whiten(self, requests: Mapping[int, tuple[Vector, Vector]]) -> None:
        """Make the trial's z give these unknowns. Its redundant part is the noise's."""
        for lane, (x, noise) in requests.items():
            self.trial.x[:, lane], self.trial.z[:, lane] = x, noise
        self.trial.z[self.layout.multipliers.rows] = 0
        kernels.whiten(self.frame, self._work, self.trial_given, self.trial)

    def locate(self, lanes: Collection[int], start: Frame | None = None) -> list[State]:
        """Complete the trial from its z, or from that of another position."""
        trial = self.trial
        _activate(self._work, lanes)
        kernels.trajectory(self.frame, self._work, self.trial_given, start or trial, trial, 0)
        return [
            UNFACTORED
            if math.isnan(self.trial_given.log_volume.item(k))
            else _if_accurate(trial.logp.item(k), trial.rounding.item(k))
            for k in lanes
        ]

    def _prepare(self, requests: Mapping[int, tuple[Vector, Sites]]) -> Callable[[], None]:
        """The call that does the rest of `condition`."""
        self._finish_early_work()
        work = self._factor_work
        for lane, (pool, sites) in requests.items():
            self._set_pool(lane, pool)
            if len(sites):  # Normal data need none
                work.h[:, lane], work.w[:, lane] = sites[: len(work.h)], sites[len(work.h) :]
        _activate(work, requests)
        return partial(kernels.condition, self.frame, work, self.trial_given, False)

    def _finish_early_work(self) -> None:
        """Wait for the spare thread, whose work is then no longer announced."""
        if self._early:
            future, self._early = self._early[1], None
            future.result()

    def _is_inside(self, lane: int) -> bool:
        return lane not in self.fences or self.fences[lane](self.trial.eta[:, lane])

    def _fenced(self, lanes: Collection[int], states: list[State]) -> list[State]:
        pairs = zip(lanes, states, strict=True)
        return [
            x if x is UNFACTORED or self._is_inside(k) else State(math.nan, None) for k, x in pairs
        ]

    def _set_pool(self, lane: int, pool: Vector) -> None:
        self.trial_given.products[:, lane] = self.layout.products(pool)
        self.trial_given.log_constant[0, lane] = pool[0]

    def _keep(self, lanes: Collection[int], *, with_theta: bool = False) -> None:
        if len(lanes) == self._n_chains:
            self.at, self.trial = self.trial, self.at
            if with_theta:
                self.given, self.trial_given = self.trial_given, self.given
        elif lanes:
            _activate(self._work, lanes)
            pairs = self.trial, self.at, self.trial_given, self.given
            kernels.copy_lanes(self._work, *pairs, with_theta)


def _if_accurate(logp: float, rounding: float) -> State:
    """Noise can look like a mode. Far from any, a few right digits are enough to climb by."""
    is_accurate = rounding < 1 + 1e-6 * abs(logp) < math.inf
    return State(logp if is_accurate else math.nan, None, rounding)


def _activate(work: Frame, lanes: Collection[int]) -> None:
    work.is_active.fill(0)
    for lane in lanes:
        work.is_active[0, lane] = 1


def _conditional(layout: Layout, width: int) -> Frame:
    n_rows = layout.offset.length
    return buffers(
        width,
        products=layout.n_products,
        L=layout.prior.length + BLOCK,  # the panels are read in whole blocks
        constraints=len(layout.multipliers.slots),
        centre=len(layout.plan.order),
        design=layout.design.length,
        offset=n_rows,
        dispersion=layout.dispersion.length,
        h=n_rows,
        w=layout.n_weights,
        log_constant=1,
        log_volume=1,  # what the change from x to z adds to the log-density
        rounding=1,
    )


def new_position(layout: Layout, width: int) -> Frame:
    """`logp` is the log-density of z, and `joint` is that of x."""
    n = len(layout.plan.order)
    return buffers(width, z=n, x=n, eta=layout.offset.length, **dict.fromkeys(_NUMBERS, 1))


def new_scratch(layout: Layout, width: int) -> Frame:
    """The kernels' `work`: their settings, and room for what they need along the way."""
    n, n_rows, n_tuned = len(layout.plan.order), layout.offset.length, len(layout.data.y)
    lengths = dict.fromkeys(("is_active", "angle", "n_steps", "kick", "beta"), 1) | {"streams": 4}
    lengths |= dict.fromkeys(("momentum", "force", "pivots"), n)
    lengths |= {"slope": n_rows, "h": n_rows, "w": layout.n_weights, "touched": n_tuned}
    work = Frame(
        **{name: aligned_zeros(length, width) for name, length in lengths.items()},
        room=room_for(layout.plan, width),
        # One lane's arguments and result, for F.
        own_eta=np.zeros(layout.data.n_predictors - n_tuned),
        own_parameters=np.zeros(layout.dispersion.length - layout.data.first_parameter),
        own_result=np.zeros(2 + n_rows - n_tuned),
    )
    work.beta[:] = 1
    return work
