#include "tests/crash/scene.h"
