function mpc = fixed_bank
% A chain of three buses, with a fixed bank of 19 MVAr at its end.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	132	1	1.06	0.94;
	2	1	40	10	0	0	1	1	0	132	1	1.06	0.94;
	3	1	30	6	0	19	1	1	0	132	1	1.06	0.94;
];
mpc.gen = [
	1	0	0	100	-100	1.05	100	1	200	0;
];
mpc.branch = [
	1	2	0.02	0.08	0.02	0	0	0	0	0	1	-360	360;
	2	3	0.04	0.16	0.02	0	0	0	0	0	1	-360	360;
];
