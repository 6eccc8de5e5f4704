name: offers
_target_: answers.Offers
horizon: 60
