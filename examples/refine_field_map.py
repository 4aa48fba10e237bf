"""Refine a field map by gradient descent through `reconstruct`.

One image at t = 0 must explain two echoes, which only the right field allows.
"""

import torch
from scene import DEVICE, GRID, MASK, POSITION, random_phantom, save_panels

from mrdyn import FieldCorrectedNufft, Roughness, Trajectory, reconstruct, spiral

torch.manual_seed(0)
trajectory = Trajectory.concatenate([spiral(GRID, echo_time=time) for time in (0.005, 0.015)]).to(DEVICE)
truth = 35 * torch.exp(-((POSITION[0] - 0.1) ** 2 + POSITION[1] ** 2) / 0.04) - 30 * POSITION[1]
image = random_phantom()
kspace = FieldCorrectedNufft(GRID, trajectory, field_map=truth, tolerance=1e-5)(image)

field_map = torch.nn.Parameter(torch.zeros_like(truth))
A = FieldCorrectedNufft(GRID, trajectory, field_map=field_map, mask=MASK)
optimizer, smoothness = torch.optim.Adam(A.parameters(), lr=1.5, betas=(0.7, 0.99)), Roughness(2e-3)
for _ in range(50):
    estimate = reconstruct(A, kspace, penalty=Roughness(0.01), tolerance=1e-3).value
    loss = (A(estimate) - kspace).abs().square().sum() + smoothness(field_map, GRID)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

inside = image != 0
before, after = (float(error[inside].square().mean().sqrt()) for error in (truth, field_map.detach() - truth))
print(f"Field RMSE: {before:.2f} Hz before, {after:.2f} Hz after")
panels = {"truth": truth * inside, "refined": field_map * inside, "difference": (field_map - truth) * inside}
save_panels("refine_field_map", panels, "RdBu_r", (-35, 35), "field (Hz)")
