name: faulty
_target_: faulty_tasks.Faulty
horizon: 10
fault: none
