"""OutlierAttention inside a torchvision ResNet, trained in Lightning on generated pictures."""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

from torchacos.vision import OutlierAttention


def spotted_stripes(count: int) -> TensorDataset:
    """Stripes, half of them with a spot. The label says which."""
    images = (torch.arange(32) * torch.rand(count, 1, 1, 1)).sin().repeat(1, 3, 32, 1)
    labels = torch.arange(count) % 2
    for image, (top, left) in zip(images[1::2], torch.randint(24, (count // 2, 2)), strict=True):
        image[:, top : top + 8, left : left + 8] = 2 + torch.randn(8, 8)
    return TensorDataset(images, labels)


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = resnet18(num_classes=2)  # or a pretrained one: the new layer is the identity
        self.network.layer1.append(OutlierAttention(64))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def test_step(self, batch: list[Tensor]) -> None:
        self.log("accuracy", (self.network(batch[0]).argmax(1) == batch[1]).float().mean())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-4)


def main() -> float:
    lightning.seed_everything(0)
    model = Classifier()
    trainer = lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(spotted_stripes(480), 16, shuffle=True))
    return trainer.test(model, DataLoader(spotted_stripes(64), 16))[0]["accuracy"]


if __name__ == "__main__":
    main()
