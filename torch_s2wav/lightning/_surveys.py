"""Simulated maps as instruments deliver them: bright things beside faint, over a noise floor."""

import math

import torch
from torch import Tensor

from torch_s2wav.lightning._skies import SkyMixture
from torch_s2wav.transforms import (
    InverseSphericalHarmonicTransform,
    conjugate_harmonics,
    resize_harmonics,
)


def _unit(flm: Tensor) -> Tensor:
    return flm / flm.norm()


class SurveyMixture(SkyMixture):
    """The skies of `SkyMixture`, and galaxies, clustered matter and scenes with sharp edges.

    Any may be seen through a beam, and hold the noise of the instrument that made it, which then
    counts as signal. Some pass through HEALPix pixels. A field with spin is at times the E or B
    mode of a scalar one.
    """

    def __init__(self, L: int, spin: int) -> None:
        super().__init__(L, spin)
        self.potential = SurveyMixture(L, 0) if spin else None
        theta, phi = (x.float() for x in self.scalar.grid.coordinates())
        zero = torch.zeros_like(theta * phi)
        self.points = torch.stack(
            [theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos() + zero], -1
        )
        self.south = torch.stack(
            [theta.cos() * phi.cos(), theta.cos() * phi.sin(), zero - theta.sin()], -1
        )
        self.east = torch.stack([zero - phi.sin(), zero + phi.cos(), zero], -1)
        self.area = theta.sin().abs() + zero
        self.pixelizers = []
        for nside in (L // 3, L // 4) if L >= 16 else ():
            pixels = InverseSphericalHarmonicTransform(
                3 * nside, spin=spin, sampling="healpix", nside=nside, reality=spin == 0
            )
            self.pixelizers.append((pixels, pixels.inverse()))

    def __call__(self, seed: int) -> Tensor:
        self.generator.manual_seed(seed)
        flm = self._sky()
        if self._chance(0.15):  # as a sky looks once coloured noise has been whitened
            flm = flm * (1 + self.l[:, None]) ** self._uniform(-1, 0.6)
        beam = torch.exp(-((self.l / self.L * self._uniform(0, 1.8)) ** 2))[:, None]
        beam = beam if self._chance(0.6) else torch.ones_like(beam)
        flm = _unit(flm * beam)
        floored = self._chance(0.55 if self.spin else 0.3)
        if floored:
            floor = self._floor(flm)
            flm = flm + self._between(0.03, 0.6) * _unit(floor * beam ** self._chance(0.5))
        if self.pixelizers and self._chance(0.35):
            flm = self._pixelized(flm, floored)
        elif self._chance(0.25):
            flm = flm * (self.l <= max(abs(self.spin), self.L * self._uniform(0.5, 1)))[:, None]
        return _unit(flm)

    def _floor(self, flm: Tensor) -> Tensor:
        """Noise that is deepest about the poles of a scan, and at times grows with the sky."""
        latitude = self.points @ self._direction()
        depth = (1.02 - latitude**2) ** self._uniform(0, 0.5)
        depth = depth * torch.exp(self._uniform(0, 0.7) ** 2 * self._field(3.5, 3, True))
        if self._chance(0.3):
            brightness = self._normalized(self.synthesis(flm)).abs()
            depth = depth * (1 + self._uniform(0, 0.5) * brightness)
        return self.analysis(depth * self._field(self._uniform(0, 1) ** 3, 1))

    def _pixelized(self, flm: Tensor, noisy: bool) -> Tensor:
        """The harmonics of a HEALPix map of the sky, which alias; some pixels may be off."""
        synthesis, analysis = self.pixelizers[int(self._uniform(0, len(self.pixelizers)))]
        f = synthesis(resize_harmonics(flm, synthesis.L))
        if noisy and self._chance(0.6):
            draws = torch.randn(2, *f.shape, dtype=f.dtype, generator=self.generator)
            tails = torch.exp(self._uniform(0, 1) ** 2 * draws[1].real)
            errors = draws[0] * tails * (f.std() + self._uniform(0, 1) ** 2 * f.abs())
            f = f + errors * (self._between(0.02, 0.3) * f.std() / errors.std())
        return resize_harmonics(analysis(f), self.L)

    def _chance(self, probability: float) -> bool:
        return self._uniform(0, 1) < probability

    def _between(self, low: float, high: float) -> float:
        return math.exp(self._uniform(math.log(low), math.log(high)))

    def _direction(self) -> Tensor:
        vector = torch.randn(3, generator=self.generator)
        return vector / vector.norm()

    def _sky(self) -> Tensor:
        kinds = [self._galaxy] * (6 if abs(self.spin) == 2 else 2)
        kinds += [self._filaments, self._patches, self._terrain, self._gaussian]
        if self.potential is None:
            kinds += [self._matter] * 3 + [self._scene, self._terrain] * 2
        elif self._chance(0.15 if abs(self.spin) == 2 else 0.5):
            self.potential.generator = self.generator
            first, second = self.potential._sky(), self.potential._sky()
            flm = first / first.norm() + 1j * self._uniform(0, 0.8) ** 3 * second / second.norm()
            return flm * (self.l >= abs(self.spin))[:, None]
        return self.analysis(kinds[int(self._uniform(0, len(kinds)))]())

    def _normalized(self, f: Tensor) -> Tensor:
        return f / (f.abs().square() * self.area).mean().sqrt().clamp(min=1e-20)

    def _sources(self, density: Tensor) -> Tensor:
        """Unresolved sources with a power law of fluxes, each polarized at its own angle."""
        count = round(self._between(3, 300))
        chances = (density * self.area).flatten()
        places = torch.multinomial(chances, count, True, generator=self.generator)
        draws = torch.rand(2, count, generator=self.generator)
        flux = (draws[0] + 1e-3) ** -self._uniform(0.5, 1.2) / self.area.flatten()[places]
        flux = torch.polar(flux, 2 * math.pi * draws[1]) if self.spin else flux
        return flux.new_zeros(chances.shape).index_add(0, places, flux).view(self.area.shape)

    def _galaxy(self) -> Tensor:
        """A thin, knotted disc in a halo of diffuse emission, with spurs and compact sources."""
        pole = self._direction() if self._chance(0.6) else torch.tensor([0.0, 0.0, 1.0])
        centre = torch.linalg.cross(pole, self._direction())
        thickness = self._between(0.4, 6) / self.L
        height = self.points @ pole + self._uniform(0, 0.6) * thickness * self._field(3, 4, True)
        bulge = torch.exp(self._between(0.5, 10) * (self.points @ (centre / centre.norm()) - 1))
        inner = self._between(0.03, 0.5) + bulge
        disc = inner * (1 + (height / thickness) ** 2) ** -self._uniform(0.6, 1.5)
        halo = self._between(0.05, 0.6) + inner / torch.cosh(height / self._uniform(0.1, 0.5))

        def emission(order: float) -> Tensor:
            knots = self._uniform(0.2, 1) * self._field(self._uniform(1.8, 3.2), 5, True)
            if not self.spin:
                return torch.exp(knots)
            across = torch.complex(self.south @ pole, self.east @ pole) ** abs(self.spin)
            across = across if self.spin > 0 else across.conj()
            turbulence = self._field(self._uniform(2, 3.4), self._uniform(2, 10))
            modes = self.analysis(turbulence)  # up to four times as much E as B
            turbulence = self.synthesis(modes + self._uniform(0, 0.33) * conjugate_harmonics(modes))
            field = order * across + (1 - order) * turbulence
            if self._chance(0.4):  # the emission sets the amplitude, and the field only the angle
                return torch.exp(knots) * field / (0.3 + field.abs())
            return torch.exp(0.6 * knots) * field

        parts = [
            (1.0, disc * emission(self._uniform(0.2, 0.9))),
            (self._between(0.15, 2), halo * emission(self._uniform(0, 0.7))),
            (self._between(0.03, 0.8), self._filaments() * halo ** self._uniform(0, 1)),
            (self._between(0.03, 1), self._sources(disc + self._between(0.003, 0.3))),
        ]
        return torch.stack([share * self._normalized(part) for share, part in parts]).sum(0)

    def _matter(self) -> Tensor:
        """A log-normal density, with haloes where it is high."""
        field = self._field(self._uniform(0.8, 3), self._between(2, 30), True)
        density = torch.exp(self._uniform(0.2, 1.3) * field)
        contrast = self._normalized(density - density.mean())
        return contrast + self._uniform(0, 0.8) ** 2 * self._normalized(self._sources(density**2))

    def _scene(self) -> Tensor:
        """Overlapping patches of every size, each with its own shade and texture."""
        textures = [self._field(self._uniform(0.5, 3), 4, True) for _ in range(3)]
        scene, rough = self._uniform(0, 1) * self._field(4, 2, True), self._between(0.03, 0.5)
        sharpness = self.L * self._uniform(0.7, 2)
        for index in range(round(self._between(10, 100))):
            centre, radius = self._direction(), self._between(0.5, 2) / math.sqrt(1 + index)
            depth = radius - (self.points @ centre).clamp(-1, 1).acos()
            if self._chance(0.6):  # a strip, with straight sides
                normal = torch.linalg.cross(centre, self._direction())
                side = radius * self._between(0.03, 0.7) - (self.points @ normal).abs()
                depth = depth.minimum(side)
            shade = self._uniform(-1.5, 1.5) + rough * self._between(0.1, 2) * textures[index % 3]
            scene = scene.lerp(shade, (0.5 + sharpness * depth / 4).clamp(0, 1))
        return scene
