"""Let Hydra read YAML as editors save it, and say where a broken file breaks."""

import io
import json
import re
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from mrdyn.checks import InputError
from mrdyn.io.text import read_text

_LABELS = ("subject", "task", "trial_type")  # settings whose values are text, whatever they look like


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's reader of config files, with our decoding of text and our error messages.

    It has the name of its base class, because Hydra accepts a replacement only under the same name.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        text = read_text(path)
        try:
            config = OmegaConf.load(io.StringIO(_with_quoted_labels(text), newline=None))
        except (yaml.YAMLError, OSError) as error:
            mark = getattr(error, "problem_mark", None)
            problem = getattr(error, "problem", None) or error
            where = f"{path}, line {mark.line + 1}," if mark else str(path)
            mend = "indent with spaces" if "\\t" in str(problem) else "mend it, as key: value with closed brackets"
            raise InputError(f"{where} is not valid YAML ({problem}); {mend}.") from error
        # Hydra stops looking for `# @package` at the first other line, even a comment or YAML's `---`. So it is
        # given only the directives from the file's opening lines.
        opening = re.match(r"(?:\s*(?:#|%|---)[^\r\n]*)*", text)
        directives = re.findall(r"#\s*@package[ \t]+\S+", opening[0] if opening else "")
        header = self._get_header_dict("\n".join(directives))
        return ConfigResult(config=config, path=f"file://{self.path}", provider=self.provider, header=header)


def _with_quoted_labels(text: str) -> str:
    """Quote the values of labels, since YAML would read 010 as the number 8, and no as false."""
    tokens = list(yaml.scan(text))
    for key, colon, value in reversed(list(zip(tokens, tokens[1:], tokens[2:]))):
        is_label = isinstance(key, yaml.ScalarToken) and key.value in _LABELS and isinstance(colon, yaml.ValueToken)
        if (
            is_label
            and isinstance(value, yaml.ScalarToken)
            and value.plain
            and value.value.lower() not in ("null", "~")
        ):
            text = (
                text[: value.start_mark.index]
                + json.dumps(value.value, ensure_ascii=False)
                + text[value.end_mark.index :]
            )
    return text


def register() -> None:
    """Make Hydra read config files with this module's `FileConfigSource`."""
    SourcesRegistry.instance().types["file"] = FileConfigSource
