from dataclasses import dataclass
from typing import NamedTuple
import numpy as np
class Rule(NamedTuple):
    window: float
    threshold: float
    slope: float
    weight: float
    joint_threshold: float
    joint_slope: float
    drift: float
TEMPORAL = np.array([[.5,1.44,1.9,1,1.08,.4,.014],[.5,1.44,2.1,.7,1,.3,.015],[1,1.84,1.13,.27,1.15,.25,.007],[1.2,2,.75,.15,1.02,.55,.029]],np.float32)
FUSION = TEMPORAL.copy()
SPATIAL = np.array([[0,1.45,1.1,.02],[0,1.2,2.6,.01],[.5,2.3,1.6,.02]],np.float32)
@dataclass
class Effort:
    levels: tuple
    spatial_levels: tuple
    tolerance: tuple
    prime: int
    polish: bool=False
    window: int = 0
EFFORTS={"fast":Effort((1,1),(1,1),(16,999),4),"normal":Effort((2,1),(2,2),(4,999),8),"best":Effort((3,3),(3,3),(0,0),8,True,24)}
def temporal_rules(table, levels):
    rules = table[[band // 3 for band in range(3 * levels)] + [-1]]
    if levels < 3: rules[-1] = LOW[levels-1]
    rules[:, 3] /= rules[:, 3].sum()
    return rules
LOW=np.array([[.7,1.4,1.5,.8,1.02,.4,.02],[1,1.7,1,.3,1.02,.5,.02]],np.float32)
def spatial_rules(levels):
    return SPATIAL[:levels].repeat(3, 0)
