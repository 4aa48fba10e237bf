from .run import evaluate as evaluate
from .settings import EvaluationData as EvaluationData
from .settings import EvaluationSettings as EvaluationSettings
