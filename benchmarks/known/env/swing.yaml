name: swing
_target_: answers.Swing
horizon: 300
