"""Learn the image, the field map and the coil maps together, from the k-space of two echoes alone.

Each step solves for the image under the present maps, and moves the maps so that less of the data is left unexplained.
The maps are sums of a few smooth functions.
"""

import torch
from scene import DEVICE, GRID, MASK, POSITION, random_phantom, save_panels
from torch import Tensor, nn

from mrdyn import FieldCorrectedNufft, Roughness, Trajectory, reconstruct, spiral

torch.manual_seed(0)
trajectory = Trajectory.concatenate([spiral(GRID, echo_time=time) for time in (0.005, 0.012)]).to(DEVICE)
true_field = 35 * torch.exp(-((POSITION[0] - 0.1) ** 2 + POSITION[1] ** 2) / 0.06) - 30 * POSITION[1]
towards_coils = torch.cat([POSITION, -POSITION])
true_coils = nn.functional.normalize(torch.exp((2 + 1.5j) * towards_coils), dim=0)
true_image = random_phantom()
kspace = FieldCorrectedNufft(GRID, trajectory, field_map=true_field, coil_maps=true_coils, tolerance=1e-5)(true_image)


def smooth(coarse: Tensor) -> Tensor:
    """Interpolate `(channels, n, n)` to the grid."""
    return nn.functional.interpolate(coarse[None], GRID.shape, mode="bicubic", align_corners=True)[0]


field = nn.Parameter(torch.zeros(1, 8, 8, device=DEVICE))
coils = nn.Parameter(torch.tensor([0.5] * 4 + [0.0] * 4, device=DEVICE)[:, None, None].repeat(1, 5, 5))
optimizer = torch.optim.Adam([{"params": field, "lr": 2.0}, {"params": coils, "lr": 0.04}], betas=(0.7, 0.99))
encoding, errors = FieldCorrectedNufft(GRID, trajectory, mask=MASK), []
for _ in range(60):
    # Only the product of the image and the coil maps shows in the data, so the maps are held at unit norm.
    coil_maps = nn.functional.normalize(torch.complex(*smooth(coils).chunk(2)), dim=0)
    A = encoding.with_maps(field_map=smooth(field)[0], coil_maps=coil_maps)
    image = reconstruct(A, kspace, penalty=Roughness(0.003), tolerance=1e-3).value
    optimizer.zero_grad()
    (A(image) - kspace).abs().square().sum().backward()
    optimizer.step()
    pairs = (A.field_map, true_field), (coil_maps.abs(), true_coils.abs()), (image.abs(), true_image.abs())
    errors.append([float((ours.detach() - true)[..., true_image != 0].square().mean().sqrt()) for ours, true in pairs])

for name, before, after in zip(("Field RMSE (Hz)", "Coil maps' RMSE", "Image RMSE"), errors[0], errors[-1]):
    print(f"{name}: {before:.3f} before, {after:.3f} after")
panels = {"true image": true_image, "learned": image, "true coil map": true_coils[0], "learned map": coil_maps[0]}
panels = {title: values.abs() * (true_image != 0) for title, values in panels.items()}
save_panels("learn_everything", panels, "gray", (0, 1.4), "magnitude")
