from .data import ExampleData as ExampleData
from .settings import DataSettings as DataSettings
from .settings import Population as Population
from .settings import TaskSettings as TaskSettings
from .task import Task as Task
