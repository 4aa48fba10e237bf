# @package _global_
defaults:
  - /schema@method: nmapping
