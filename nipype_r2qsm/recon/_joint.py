"""The joint reconstruction: echoes share their structure, and the wavelet threshold adapts to its surroundings."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .. import InputError
from .._compiled import kernel
from ..parallel import each, in_pieces
from ._encoding import Encoding
from ._espirit import CoilMaps
from ._fista import fista
from ._kspace import KSpace
from ._lsq import least_squares
from ._result import Reconstruction
from ._wavelets import Wavelets

P = dict(c=0.3, wav="db2", own=0.5, floor=0.1, pool=0.0, blur=2.0, every=10, avg=0, start=6, pw=1.0, mix=False)


def joint(kspace, maps, smoothness=1.0, iterations=40, seed=0):
    encoding = Encoding(kspace, maps)
    shrink = _Shrinkage(encoding, smoothness, seed)
    mean = encoding.zeros()
    def step(z, i):
        shrink(z, i)
        if i >= iterations - P["avg"]:
            np.add(mean, z, out=mean)
    planes, history = fista(encoding, least_squares(encoding, P["start"]), step, iterations, "joint")
    if P["avg"]: planes = mean / P["avg"]
    return Reconstruction(encoding.to_echoes(planes), None, {}, tuple(history))


class _Shrinkage:
    def __init__(self, encoding, smoothness, seed):
        self.e, self.rng = encoding, np.random.default_rng(seed)
        self.wavs = [Wavelets(encoding.shape, w) for w in P["wav"].split(",")]
        self.w = encoding.zeros()
        self.loc = encoding.zeros()

    def learn(self, z):
        def ph(p):
            b = np.stack([ndimage.gaussian_filter(q, P["blur"], truncate=2.5) for q in p])
            return b / (np.sqrt((b * b).sum(0)) + 1e-20)
        self.phase = np.stack(each(ph, z))
        self.phase[:, 0][(self.phase == 0).all(1)] = 1
        zz, pp = z.reshape(len(z), 2, -1)[..., ::7], self.phase.reshape(len(z), 2, -1)[..., ::7]
        re = (zz * pp).sum(1)
        self.U = np.linalg.eigh(re @ re.T)[1][:, ::-1].T.astype("f4").copy()
        self.V = self.U

    def __call__(self, z, it):
        if it % P["every"] == 0:
            self.learn(z)
        sh = tuple(int(s) for s in self.rng.integers(0, 16, 3) % self.e.shape)
        wav = self.wavs[it % len(self.wavs)]
        nx = z.shape[2]
        in_pieces(lambda a, b: _turn(z, self.phase, self.U, self.w, sh, a, b), nx)
        vols = self.w.reshape(-1, *self.e.shape); loc = self.loc.reshape(vols.shape)
        each(wav.forward, vols)
        keep = vols[(slice(None), *wav.coarse)].copy()
        each(lambda i: _local(vols[i], loc[i]), range(len(vols)))
        P["rule"](self, vols, loc)
        vols[(slice(None), *wav.coarse)] = keep
        each(wav.inverse, vols)
        in_pieces(lambda a, b: _back(z, self.phase, self.U, self.w, self.e.support, sh, a, b), nx)


@kernel
def _turn(z, phase, U, out, sh, a, b):
    n, _, nx, ny, nz = z.shape
    t = np.empty((2, n, nz), np.float32); acc = np.empty(nz, np.float32)
    for x in range(a, b):
        for y in range(ny):
            for e in range(n):
                for k in range(nz):
                    t[0, e, k] = z[e, 0, x, y, k] * phase[e, 0, x, y, k] + z[e, 1, x, y, k] * phase[e, 1, x, y, k]
                    t[1, e, k] = z[e, 1, x, y, k] * phase[e, 0, x, y, k] - z[e, 0, x, y, k] * phase[e, 1, x, y, k]
            for c in range(n):
                for p in range(2):
                    acc[:] = 0
                    for e in range(n):
                        for k in range(nz):
                            acc[k] += U[c, e] * t[p, e, k]
                    row = out[c, p, (x + sh[0]) % nx, (y + sh[1]) % ny]
                    r1, r2 = row[sh[2]:], acc[nz - sh[2]:]
                    for k in range(r1.size):
                        r1[k] = acc[k]
                    for k in range(r2.size):
                        row[k] = r2[k]


@kernel
def _back(z, phase, U, out, sup, sh, a, b):
    n, _, nx, ny, nz = z.shape
    t = np.empty((2, n, nz), np.float32); acc = np.empty(nz, np.float32)
    for x in range(a, b):
        for y in range(ny):
            t[:] = 0
            for c in range(n):
                for p in range(2):
                    row = out[c, p, (x + sh[0]) % nx, (y + sh[1]) % ny]
                    r1, r2 = row[sh[2]:], acc[nz - sh[2]:]
                    for k in range(r1.size):
                        acc[k] = r1[k]
                    for k in range(r2.size):
                        r2[k] = row[k]
                    for e in range(n):
                        for k in range(nz):
                            t[p, e, k] += U[c, e] * acc[k]
            for e in range(n):
                for k in range(nz):
                    s = np.float32(sup[x, y, k])
                    z[e, 0, x, y, k] = s * (t[0, e, k] * phase[e, 0, x, y, k] - t[1, e, k] * phase[e, 1, x, y, k])
                    z[e, 1, x, y, k] = s * (t[1, e, k] * phase[e, 0, x, y, k] + t[0, e, k] * phase[e, 1, x, y, k])


@kernel
def _local(v, out):
    nx, ny, nz = v.shape
    p = np.empty((ny, nz), np.float32); r = np.empty(nz + 2, np.float32)
    for x in range(nx):
        a, b, c = v[max(x - 1, 0)], v[x], v[min(x + 1, nx - 1)]
        for y in range(ny):
            for k in range(nz):
                p[y, k] = a[y, k] ** 2 + b[y, k] ** 2 + c[y, k] ** 2
        for y in range(ny):
            u, w, t = p[max(y - 1, 0)], p[y], p[min(y + 1, ny - 1)]
            for k in range(nz):
                r[k + 1] = u[k] + w[k] + t[k]
            r[0], r[nz + 1] = r[1], r[nz]
            for k in range(nz):
                out[x, y, k] = (r[k] + r[k + 1] + r[k + 2]) * np.float32(1 / 27)
