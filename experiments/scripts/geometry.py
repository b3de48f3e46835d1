"""Poses, molecules and images: parameters that are in no layer."""

import torch
from torch import nn
from torch.nn import functional as F


def rotations(vectors):
    x, y, z = vectors.unbind(-1)
    zero = torch.zeros_like(x)
    skew = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    return torch.linalg.matrix_exp(skew)


def body_pose(LBFGS):
    """A tree of 20 joints is fitted to their projections, with a robust loss and a prior."""
    parents, bones = [0, *(max(j - 1 - j % 3, 0) for j in range(1, 20))], torch.randn(20, 3) / 4

    def project(pose, shift):
        local = rotations(pose)
        frames, joints = [local[0]], [shift]
        for joint, parent in list(enumerate(parents))[1:]:
            joints.append(joints[parent] + frames[parent] @ bones[joint])
            frames.append(frames[parent] @ local[joint])
        points = torch.stack(joints)
        return 500 * points[:, :2] / points[:, 2:]

    seen = project(0.3 * torch.randn(20, 3), torch.tensor([0.2, -0.1, 5.0])) + torch.randn(20, 2)
    pose, shift = nn.Parameter(torch.zeros(20, 3)), nn.Parameter(torch.tensor([0.0, 0.0, 4.0]))
    optimizer = LBFGS([pose, shift], max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        squares = (project(pose, shift) - seen) ** 2
        loss = (1e4 * squares / (1e4 + squares)).sum() + 10 * (pose**2).sum()
        loss.backward()
        return loss

    for _ in range(10):
        optimizer.step(closure)
    return closure().item()


def lennard_jones(LBFGS):
    """A cluster of 64 atoms relaxes from a shaken lattice."""
    lattice = torch.cartesian_prod(*[1.1 * torch.arange(4.0, dtype=torch.float64)] * 3)
    atoms = nn.Parameter(lattice + 0.03 * torch.randn_like(lattice))
    optimizer = LBFGS([atoms], max_iter=1000, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        sixth = F.pdist(atoms) ** -6
        energy = 4 * (sixth * sixth - sixth).sum()
        energy.backward()
        return energy

    optimizer.step(closure)
    return closure().item()


def style_transfer(LBFGS):
    """The image is the parameter. The closure clamps it, and its calls end the loop."""
    layers = nn.ModuleList(nn.Conv2d(a, b, 3, padding=1) for a, b in ((3, 16), (16, 32), (32, 32)))
    layers.requires_grad_(False)

    def features(image):
        grams = []
        for layer in layers:
            image = F.relu(layer(image))
            rows = image.flatten(2)[0]
            grams.append(rows @ rows.T / rows.numel())
            image = F.avg_pool2d(image, 2)
        return grams, image

    content = F.interpolate(torch.rand(1, 3, 6, 6), size=96, mode="bilinear")
    style = F.interpolate(torch.rand(1, 3, 24, 24).round(), size=96)
    (_, shapes), (textures, _) = features(content), features(style)
    image, calls = content.clone().requires_grad_(), [0]
    optimizer = LBFGS([image])

    def closure():
        with torch.no_grad():
            image.clamp_(0, 1)
        optimizer.zero_grad()
        grams, deepest = features(image)
        loss = 1e6 * sum(map(F.mse_loss, grams, textures)) + 100 * F.mse_loss(deepest, shapes)
        loss.backward()
        calls[0] += 1
        return loss

    while calls[0] <= 200:
        optimizer.step(closure)
    return closure().item()


def deblurring(LBFGS):
    """A 128 × 128 image under a smoothed total variation."""
    sharp = F.interpolate(torch.rand(1, 1, 8, 8), size=128)
    kernel = torch.ones(1, 1, 7, 7) / 49
    blurred = F.conv2d(sharp, kernel, padding=3) + 0.01 * torch.randn_like(sharp)
    image = blurred.clone().requires_grad_()
    optimizer = LBFGS([image], history_size=10, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        edges = sum((image.diff(dim=dim) ** 2 + 1e-4).sqrt().sum() for dim in (2, 3))
        loss = (F.conv2d(image, kernel, padding=3) - blurred).square().sum() + 0.005 * edges
        loss.backward()
        return loss

    for _ in range(10):
        optimizer.step(closure)
    return closure().item()
