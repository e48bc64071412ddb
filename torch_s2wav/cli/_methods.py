"""The denoiser that the options of `denoise` ask for."""

import pickle
from argparse import Namespace
from collections.abc import Collection

import torch
from torch import Tensor

from torch_s2wav.denoising import Denoiser, LearnedDenoiser, ThresholdDenoiser
from torch_s2wav.grids import Grid
from torch_s2wav.transforms import WaveletTransform

Weights = dict[int, tuple[str, dict[str, Tensor]]]  # for each |spin|, a file's name and content

_THRESHOLDS = {"hard": 3.0, "soft": 1.0, "garrote": 1.5}
_LARGE = 768


def settle_method(args: Namespace) -> Weights:
    """Fill in `--method` and `-N`, which `--weights` implies, and read those files."""
    if args.beam is not None and not 0 < args.beam <= 180 * 60:
        raise ValueError(f"--beam must be above 0 and at most 10800 arcminutes, got {args.beam:g}")
    args.method = args.method or ("learned" if args.weights or args.beam or args.passes else "hard")
    if args.method == "learned" and args.k is not None:
        raise ValueError("-k sets a fixed threshold, but --method learned finds its own")
    if args.method != "learned" and args.fit:
        raise ValueError("--fit trains the network; add --method learned")
    if args.method != "learned" and args.weights:
        raise ValueError(f"--weights are for the network, not for --method {args.method}")
    if args.method != "learned" and args.passes:
        raise ValueError(f"--passes is for the network, not for --method {args.method}")
    weights: Weights = {}
    for path in args.weights or ():
        state = _read(path)
        spin, N = abs(int(state["spin"])), int(state["N"])
        if spin in weights:
            raise ValueError(f"--weights {weights[spin][0]} and {path} are both for spin {spin}")
        args.N = args.N or N
        if N != args.N:
            raise ValueError(f"--weights {path} are for N = {N}, but N is {args.N} here")
        weights[spin] = path, state
    return weights


def _read(path: str) -> dict[str, Tensor]:
    wrong = ValueError(
        f"--weights {path} holds no weights of a LearnedDenoiser; save them with "
        "torch.save(denoiser.state_dict(), path)"
    )
    with open(path, "rb") as file:
        try:
            state = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError) as error:
            raise wrong from error
    if isinstance(state, dict) and isinstance(state.get("state_dict"), dict):  # from Lightning
        state = {key.removeprefix("denoiser."): value for key, value in state["state_dict"].items()}
    if not (isinstance(state, dict) and {"N", "spin", "log_thresholds"} <= state.keys()):
        raise wrong
    if not all(torch.as_tensor(value).isfinite().all() for value in state.values()):
        raise ValueError(f"--weights {path} holds values that are not finite; train them again")
    return state


def check_weights_are_used(weights: Weights, spins: Collection[int]) -> None:
    for spin, (path, _) in weights.items():
        if spin not in map(abs, spins):
            held = " and ".join(map(str, sorted(set(spins))))
            raise ValueError(f"--weights {path} are for spin {spin}, but the map has spin {held}")


def keeps_remainder(args: Namespace, grid: Grid) -> bool:
    return not args.band_limited and args.L in (None, grid.max_L)


def takes_short_cuts(args: Namespace, grid: Grid) -> bool:
    """Whether the map is large enough to leave out work that hardly shows in the result."""
    return keeps_remainder(args, grid) and grid.max_L > _LARGE


def default_passes(L: int) -> int:
    return 1 if L > _LARGE else 2


def build_denoiser(args: Namespace, transform: WaveletTransform, weights: Weights) -> Denoiser:
    whole = keeps_remainder(args, transform.grid)
    remainder = "shrink" if whole else "drop"
    if args.method != "learned":
        k = _THRESHOLDS[args.method] if args.k is None else args.k
        guard = whole and args.k is None
        return ThresholdDenoiser(transform, args.method, k, remainder=remainder, guard=guard)
    if abs(transform.spin) in weights:
        path, state = weights[abs(transform.spin)]
        denoiser = LearnedDenoiser(transform, remainder=remainder)
        try:
            denoiser.load_state_dict(state)
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"--weights {path} do not fit: {error}") from error
        return denoiser
    as_first_released = not (whole or args.beam)
    passes = args.passes or (1 if as_first_released else default_passes(transform.L))
    try:
        return LearnedDenoiser.pretrained(transform, remainder=remainder, passes=passes)
    except ValueError as error:
        if args.fit:
            return LearnedDenoiser(transform, remainder=remainder)
        raise ValueError(
            f"no pretrained weights suit N = {transform.N} and spin {transform.spin}; add "
            "--fit 60 to train on this map, or use another -N or --method"
        ) from error
